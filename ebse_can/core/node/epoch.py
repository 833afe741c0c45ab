"""All that an agent holds on one network time. It is made anew when the agent takes another."""

from collections import Counter
from collections.abc import Callable, Sequence
from enum import Enum

from ebse_can.core.delivery import TransmitQueue
from ebse_can.core.estimation import Tick
from ebse_can.core.membership import Event, LifeCycle, State
from ebse_can.core.node.health import HealthMonitor
from ebse_can.core.node.housekeeping import Housekeeping
from ebse_can.core.node.replica import Replica
from ebse_can.core.protocol import Protocol
from ebse_can.core.timesync import TimeSync
from ebse_can.network.model import Member
from ebse_can.wire.messages import Update
from ebse_can.wire.payloads import Data


class Duty(Enum):
    """What a wake-up is for. A tick is sampled, and closed one window later."""

    NONE = 0
    SAMPLE = 1
    CLOSE = 2


NO_DUTY, SAMPLE, CLOSE = Duty  # for the tick's own path: Python 3.11 looks up members slowly


class Epoch:
    def __init__(
        self,
        protocol: Protocol,
        member: Member,
        nonce: int,
        life: LifeCycle,
        time: TimeSync,
        queue: TransmitQueue,
        counts: Counter[str],
        now_ns: int,
        on_settled: Callable[[Tick], None] | None,
    ) -> None:
        self._schedule, self._life, self._queue = protocol.schedule, life, queue
        self._time, self._counts = time, counts
        tick = time.tick_at(now_ns)
        first = tick + 1 if tick >= 0 else tick
        self.trigger = protocol.rule.trigger(member, self._schedule.history_ticks + 2)
        self.replica = Replica(protocol, member.rank, life, first, counts, self.trigger, on_settled)
        self.history, self.peers = self.replica.history, self.replica.peers
        self.housekeeping = Housekeeping(protocol, member.rank, nonce, self.replica, time, queue)
        self.health = HealthMonitor(protocol, member, self.replica)
        self.next_duty = SAMPLE
        self._peers_seen = tick  # when a peer last ran

    @property
    def due_ns(self) -> int:
        """When `next_duty` is due, on the network's clock."""
        if self.next_duty is CLOSE:
            return self._schedule.start_ns(self.history.now) + self._schedule.window_ns
        return self._schedule.start_ns(self.history.now + 1)

    @property
    def deserted(self) -> bool:
        """No peer has run for a long time, so there is no network to join."""
        return self.history.now - self._peers_seen > self._schedule.history_ticks

    def sleep_through(self, missed: range, applied: dict[int, float]) -> None:
        """An overrun never stretches time. The actuators stayed as they were."""
        for number in missed:
            self.history.advance(number)
            self.history.ticks[number].applied = applied
        self.health.on_withheld(missed[-1])
        if len(missed) >= self._schedule.timeout_ticks and self.peers.by_rank:
            self._life.on(Event.LOST_CONTACT)
            self.replica.agreement.mark_diverged(missed[-1])

    def decide(self, tick: Tick) -> Sequence[Update]:
        """What the trigger sends for this tick's samples."""
        previous = self.history.ticks.get(tick.number - 1)
        updates: Sequence[Update] = ()
        # An estimate that is not the network's would trigger on the wrong things.
        if self._life.joining or (self._life.isolated and self.peers.running):
            enough = self.trigger.review(previous, tick)
            self.health.on_withheld(tick.number)
        else:
            updates, enough = self.trigger.decide(previous, tick)
        if not enough:
            self.history.breached = tick.number
        return updates

    def send(self, tick: Tick, updates: Sequence[Update], now_ns: int) -> None:
        """Our own frames count at once, and are taken out again if they never leave."""
        for message, values in updates:
            self.history.put(tick.number, message, values)
            self._queue.push(message, Data(0, tick.number, values), now_ns)

    def review(self, tick: int, now_ns: int) -> None:
        """At each close: notice lost frames and lost peers, and who must be the master."""
        peers = self.peers
        if tick >= peers.next_review or self.replica.reception.with_gaps:
            self.housekeeping.review(tick)
        self._time.review(tick, now_ns, peers.masters, peers.running, not self._life.joining)
        if peers.running:
            self._peers_seen = tick
        elif self._life.state is State.RUNNING and peers.by_rank and not peers.any_admitted:
            self._life.on(Event.LOST_CONTACT)
