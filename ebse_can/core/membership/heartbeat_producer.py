"""The heartbeat producer: when an agent that has the network's time sends one."""

from ebse_can.core.delivery import Reception, TransmitQueue
from ebse_can.core.membership.life_cycle import LifeCycle
from ebse_can.core.protocol import Protocol
from ebse_can.wire.messages import FAILURE_BITS, HEARTBEAT_TICK_BITS, Health, Kind
from ebse_can.wire.payloads import Failures, Heartbeat, KeepAlive
from ebse_can.wire.schedule import NEVER

_FAST_TICKS = 3
_AFTER_LAST_FRAME_TICKS = (2, 6)
_LOSSY_TIMEOUTS = 3  # the bus counts as lossy for this long after a loss
_MOST_IN_A_BURST = 3
_ROUTINE = Health.MASTER | Health.ACTUATOR_SAFE


class HeartbeatProducer:
    def __init__(
        self,
        protocol: Protocol,
        rank: int,
        nonce: int,
        life: LifeCycle,
        queue: TransmitQueue,
        reception: Reception,
    ) -> None:
        self._protocol, self._schedule = protocol, protocol.schedule
        self._messages = {kind: messages[rank] for kind, messages in protocol.housekeeping.items()}
        self._rank, self._nonce = rank, nonce
        self._life, self._queue, self._reception = life, queue, reception
        self._lossy_ticks = _LOSSY_TIMEOUTS * self._schedule.timeout_ticks
        self._requested = True
        self._sent_tick = self._last_frame_tick = self._due_tick = NEVER
        self._last_frame_ns = 0
        self._told_phase = life.phase
        self._told_health = self._untold_health = 0
        self.failed_groups = self._told_groups = 0

    def request(self) -> None:
        """Send one at the next chance."""
        self._requested = True

    def answer_newcomer(self, tick: int, admitted: bool) -> None:
        """It must learn who is here."""
        self.request()

    def is_idle(self, tick: int, health: int) -> bool:
        """A quick test that `is_due` would say no, as on nearly every tick."""
        return (
            tick < self._due_tick
            and health == self._told_health
            and self._life.phase is self._told_phase
            and not (self._requested or self._untold_health or self.failed_groups)
            and tick - self._reception.loss_suspected >= self._lossy_ticks
        )

    def is_due(self, tick: int, now_ns: int, health: int, unhurried: int) -> bool:
        """A change in the flags `unhurried` need not be told at once."""
        self._untold_health |= health & ~self._told_health  # a fault of one tick is told too
        self._requested |= self._life.phase is not self._told_phase
        self._requested |= (
            Kind.FAILURES in self._messages and self.failed_groups != self._told_groups
        )
        if self._queue.last_sequenced_ns != self._last_frame_ns:
            self._last_frame_ns, self._last_frame_tick = self._queue.last_sequenced_ns, tick
        if tick < 0:
            return self._requested
        return tick >= self._due_tick or self._extra_is_due(tick, health, unhurried)

    def _extra_is_due(self, tick: int, health: int, unhurried: int) -> bool:
        since = tick - self._sent_tick
        if self._requested or self._untold_health:
            # With room for one frame, a heartbeat on every tick would leave none for the rest.
            return since >= (1 if self._requested and self._schedule.allowance > 1 else 2)
        waiting = health & Health.WANTS_RESET or self._queue.mute or self._life.joining
        if waiting or health != self._told_health:
            return since >= _FAST_TICKS
        return self._follows_last_frame(tick, _AFTER_LAST_FRAME_TICKS)

    def _follows_last_frame(self, tick: int, pauses: tuple[int, ...]) -> bool:
        """While frames are being lost, a heartbeat follows our last one, to show if it was."""
        lossy = tick - self._reception.loss_suspected < self._lossy_ticks
        return lossy and tick - self._last_frame_tick in pauses

    def send(self, tick: int, now_ns: int, health: int, check: int | None) -> None:
        """`check` is None while we have no settled estimate to show."""
        health |= self._untold_health
        if self.failed_groups and Kind.FAILURES in self._messages:
            too_many = self.failed_groups >> FAILURE_BITS
            failures = Failures(self._protocol.tag, 0 if too_many else self.failed_groups)
            self._queue.push(self._messages[Kind.FAILURES], failures, now_ns)
        heartbeat = Heartbeat(
            seq=0,
            tick=tick % (1 << HEARTBEAT_TICK_BITS),
            phase=self._life.phase,
            fingerprint=self._protocol.short_fingerprint,
            check=self._nonce if check is None else check,
            health=health | Health.REPAIRING if check is None else health,
        )
        self._queue.push(self._messages[Kind.HEARTBEAT], heartbeat, now_ns)
        # The first pause differs by rank, which spreads the agents' heartbeats over the period.
        self._sent_tick = tick if tick >= 0 else tick - self._rank % self._schedule.probe_ticks
        self._due_tick = self._next_due(tick)
        self._told_phase, self._told_health = self._life.phase, health
        self._told_groups, self._untold_health, self._requested = self.failed_groups, 0, False

    def _next_due(self, tick: int) -> int:
        return self._sent_tick + self._schedule.heartbeat_ticks


class SlottedProducer(HeartbeatProducer):
    """On an overbooked bus each agent has its own tick of the period, and few extra heartbeats."""

    _extras_from = NEVER  # a leaky bucket: each extra heartbeat moves this on by the spacing
    _answered = NEVER

    def answer_newcomer(self, tick: int, admitted: bool) -> None:
        """Once, when it has the time, and each agent in its turn."""
        if tick < 0:
            self.request()
        elif admitted and tick >= self._answered + self._schedule.spacing_ticks:
            turn = self._rank * self._schedule.spacing_ticks // len(self._protocol.network.agents)
            self._answered, self._due_tick = tick, min(self._due_tick, tick + turn)

    def _next_due(self, tick: int) -> int:
        period, agents = self._schedule.heartbeat_ticks, len(self._protocol.network.agents)
        return max(tick + 1 + (self._rank * period // agents - tick - 1) % period, 0)

    def _extra_is_due(self, tick: int, health: int, unhurried: int) -> bool:
        spacing = self._schedule.spacing_ticks
        news = (self._untold_health | health ^ self._told_health) & ~unhurried
        wanted = self._requested or news or self._follows_last_frame(tick, (_FAST_TICKS,))
        if not (wanted or (self._queue.mute and tick - self._sent_tick >= _FAST_TICKS)):
            return False
        if tick < self._extras_from:
            return False
        self._extras_from = (
            max(self._extras_from, tick - (_MOST_IN_A_BURST - 1) * spacing) + spacing
        )
        return True


class LeanProducer(HeartbeatProducer):
    """With `protocol.lean`, a keep-alive or any other frame stands in for most heartbeats.

    That is only so while the agent is healthy, and has said so twice.
    """

    _left = _said = 0  # keep-alives until the next heartbeat; heartbeats since the last news

    def is_due(self, tick: int, now_ns: int, health: int, unhurried: int) -> bool:
        due, period = (
            super().is_due(tick, now_ns, health, unhurried),
            self._schedule.heartbeat_ticks,
        )
        if not due or tick < 0 or not self._left or self._said < 2 or health & ~_ROUTINE:
            return due
        if self._extra_is_due(tick, health, unhurried):
            return True
        self._left -= 1
        self._due_tick = self._queue.newest_tick + period
        if self._due_tick <= tick + period // 2:
            self._queue.push(self._messages[Kind.KEEP_ALIVE], KeepAlive(0), now_ns)
            self._due_tick = tick + period
        return False

    def send(self, tick: int, now_ns: int, health: int, check: int | None) -> None:
        same = (
            health | self._untold_health == self._told_health
            and self._life.phase is self._told_phase
        )
        self._left, self._said = self._schedule.keep_alives, self._said + 1 if same else 1
        super().send(tick, now_ns, health, check)


def make_producer(protocol: Protocol) -> type[HeartbeatProducer]:
    schedule = protocol.schedule
    if schedule.overbooked:
        return SlottedProducer
    return LeanProducer if schedule.keep_alives else HeartbeatProducer
