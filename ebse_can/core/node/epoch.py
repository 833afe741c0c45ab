"""All that an agent holds on one network time. It is made anew when the agent takes another."""

from collections import Counter, deque
from collections.abc import Callable, Sequence

from ebse_can.core.delivery import TransmitQueue
from ebse_can.core.estimation import Tick
from ebse_can.core.membership import Event, LifeCycle, State
from ebse_can.core.node.health import HealthMonitor
from ebse_can.core.node.housekeeping import Housekeeping
from ebse_can.core.node.replica import Replica
from ebse_can.core.node.setpoints import SetpointChange
from ebse_can.core.protocol import Protocol
from ebse_can.core.timesync import TimeSync
from ebse_can.network.model import Member
from ebse_can.wire.messages import Health, Kind, Message, Update
from ebse_can.wire.payloads import Data
from ebse_can.wire.schedule import SETPOINT_LEAD_TICKS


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
        self._time, self._late_ns = time, self._schedule.late_ticks * self._schedule.period_ns
        tick = time.tick_at(now_ns)
        first = tick + 1 if tick >= 0 else tick
        self.trigger = protocol.rule.trigger(member, self._schedule.history_ticks + 2)
        self.replica = Replica(
            protocol, life, first, counts, on_settled, member.rank, self.trigger, time.network_ns
        )
        self.history, self.peers = self.replica.history, self.replica.peers
        self.housekeeping = Housekeeping(protocol, member.rank, nonce, self.replica, time, queue)
        self.health = HealthMonitor(protocol, member, self.replica, self.trigger)
        self.change: SetpointChange | None = None  # the last one
        self.orders: deque[SetpointChange] = deque(maxlen=SETPOINT_LEAD_TICKS)  # the last few
        self._peers_seen = tick  # when a peer last ran

    @property
    def deserted(self) -> bool:
        """No peer has run for a long time, so there is no network to join."""
        return self.history.now - self._peers_seen > self._schedule.history_ticks

    def sleep_through(self, missed: range, applied: dict[int, float]) -> None:
        """An overrun never stretches time. The actuators stayed as they were."""
        self.history.skip_sample()
        for number in range(max(missed[0], self.history.now), missed[-1] + 1):
            self.history.advance(number)
            self.history.ticks[number].applied = applied
        if not self._life.joining:
            self.health.recovery.on_missed(missed)
        if len(missed) >= self._schedule.timeout_ticks and self.peers.by_rank:
            self._life.on(Event.LOST_CONTACT)
            self.replica.agreement.mark_diverged(missed[-1])

    def decide(self, tick: Tick, now_ns: int) -> Sequence[Update]:
        """What the trigger sends for this tick's samples."""
        previous, traffic = self.history.ticks.get(tick.number - 1), self.replica.traffic
        tick.tightening = self.health.recovery.tightening
        may_send = traffic.may_send(tick.number, now_ns, self._queue)
        self.health.on_sample(self._queue.in_flight())
        updates: Sequence[Update] = ()
        if self._life.joining:
            tick.samples = tick.gated = None  # we are no part of the network yet
            enough = self.trigger.review(previous, tick)
        elif not may_send or self._queue.mute or (self._life.isolated and self.peers.running):
            # An estimate that is not the network's would trigger on the wrong things.
            enough = self.trigger.review(previous, tick)
        else:
            updates, enough = self.trigger.decide(previous, tick)
        if self.health.recovery.wrapping:
            self.health.recovery.watch_turns(tick, self.peers.any_settling)
        if updates:
            traffic.on_sent(tick.number)
        if not enough:
            self.history.note_breach(tick.number)
        return updates

    def send(self, tick: int, updates: Sequence[Update], now_ns: int) -> None:
        """Our own frames count at once, and are taken out again if they never leave."""
        traffic = self.replica.traffic
        lossy = traffic.is_lossy(tick)
        for message, values in updates:
            self.history.put(tick, message, values)
            twin = lossy and message.kind is Kind.CORRECTION and not traffic.congested
            self._queue.push(message, Data(0, tick, values), now_ns, twin=twin, repeat=lossy)

    def change_setpoints(self, tick: int, updates: list[Update]) -> int | None:
        """Return the tick from which they count; None while the last change is under way."""
        if self.change and tick < self.change.effective_tick:
            return None
        self.change = SetpointChange(tick, updates)
        return self.change.effective_tick

    def give_order(self, tick: int, update: Update) -> int:
        """Return the tick from which it counts. It waits for no other order."""
        last = self.orders[-1] if self.orders else None
        if not (last and last.updates == [update] and tick < last.effective_tick):
            last = SetpointChange(max(tick, last.tick + 1) if last else tick, [update])
            self.orders.append(last)
        return last.effective_tick

    def order_was_heard(self) -> bool:
        """Our last one. A stop that is owed is given anew at once, so the one before counts too."""
        return any(
            self._queue.was_echoed(each.updates[0][0], each.tick)
            for each in self.orders
            if each.updates == self.orders[-1].updates
            and each.effective_tick >= self.orders[-1].tick
        )

    def _changes(self) -> list[SetpointChange]:
        return [self.change, *self.orders] if self.change else [*self.orders]

    def retract(self, tick: int, message: Message) -> None:
        copies = [c for c in self._changes() if c.tick == tick and message in dict(c.updates)]
        if not copies or copies[0].lose_copy(message):
            self.history.take_out(tick, message)

    def keep_house(self, tick: int, now_ns: int, safe: bool, failed_groups: int) -> None:
        self._queue.send_repeats(tick, now_ns)
        for change in self._changes() if self.change or self.orders else ():
            self.send(change.tick, change.copies(tick), now_ns)
        health = self.health.flags | Health.ACTUATOR_SAFE if safe else self.health.flags
        self.housekeeping.send(
            tick, now_ns, health, self.health.unhurried, failed_groups, self.health.outlook
        )

    def review(self, tick: int, now_ns: int, link_up: bool) -> None:
        """At each close: notice lost frames and lost peers, and who must be the master."""
        peers, replica, queue = self.peers, self.replica, self._queue
        replica.close(tick, now_ns, queue)
        if queue.mute or not link_up:
            peers.on_bus_down(tick)
        elif now_ns - queue.heartbeat_pushed_ns > self._late_ns:
            peers.on_late_heartbeat(tick, waited_ticks=0)
        if tick >= peers.next_review or replica.reception.with_gaps:
            self.housekeeping.review_and_ask(tick)
        if self._time.master not in peers.masters:
            may_lead = not self._life.joining and peers.heard_everyone(tick)
            self._time.review(tick, now_ns, peers.masters, peers.leaders, may_lead)
        if peers.running:
            self._peers_seen = tick
        if self._life.state is State.RUNNING and peers.by_rank and not peers.any_heard:
            self._life.on(Event.LOST_CONTACT)
