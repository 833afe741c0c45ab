"""The heartbeat producer: when an agent that has the network's time sends one."""

from ebse_can.core.delivery import Quota, Reception, TransmitQueue
from ebse_can.core.membership.life_cycle import LifeCycle
from ebse_can.core.protocol import Protocol
from ebse_can.wire.messages import (
    FAILURE_BITS,
    HEARTBEAT_TICK_BITS,
    Health,
    Kind,
)
from ebse_can.wire.payloads import Failures, Heartbeat
from ebse_can.wire.schedule import NEVER

_FAST_TICKS = 3
_AFTER_LAST_FRAME_TICKS = (2, 6)
_LOSSY_TIMEOUTS = 3  # the bus counts as lossy for this long after a loss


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
        self._failed_groups = self._told_groups = 0
        self._quota: Quota = queue.ledger.extras  # for the heartbeat that is due

    def request(self) -> None:
        """Send one at the next chance."""
        self._requested = True

    def on_sensors(self, failed_groups: int) -> None:
        self._failed_groups = failed_groups

    def answer_newcomer(self, tick: int, admitted: bool) -> None:
        """It must learn who is here."""
        self.request()

    def is_idle(self, tick: int, health: int) -> bool:
        """A quick test that `is_due` would say no, as on nearly every tick."""
        return (
            tick < self._due_tick
            and health == self._told_health
            and self._life.phase is self._told_phase
            and not (self._requested or self._untold_health or self._failed_groups)
            and tick - self._reception.loss_suspected >= self._lossy_ticks
        )

    def is_due(self, tick: int, now_ns: int, health: int, unhurried: int) -> bool:
        """A change in the flags `unhurried` need not be told at once."""
        self._untold_health |= health & ~self._told_health  # a fault of one tick is told too
        self._requested |= self._life.phase is not self._told_phase
        self._requested |= (
            Kind.FAILURES in self._messages and self._failed_groups != self._told_groups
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
        queue, extras = self._queue, self._queue.ledger.extras
        has_room = queue.room(extras, now_ns) > (self._quota is extras)
        if self._failed_groups and Kind.FAILURES in self._messages and has_room:
            too_many = self._failed_groups >> FAILURE_BITS
            failures = Failures(self._protocol.tag, 0 if too_many else self._failed_groups)
            queue.push(self._messages[Kind.FAILURES], failures, now_ns, extras)
        heartbeat = Heartbeat(
            seq=0,
            tick=tick % (1 << HEARTBEAT_TICK_BITS),
            phase=self._life.phase,
            fingerprint=self._protocol.short_fingerprint,
            check=self._nonce if check is None else check,
            health=health | Health.REPAIRING if check is None else health,
        )
        queue.push(self._messages[Kind.HEARTBEAT], heartbeat, now_ns, self._quota)
        # The first pause differs by rank, which spreads the agents' heartbeats over the period.
        self._sent_tick = tick if tick >= 0 else tick - self._rank % self._schedule.probe_ticks
        self._due_tick = self._next_due(tick)
        self._told_phase, self._told_health = self._life.phase, health
        self._told_groups, self._untold_health, self._requested = self._failed_groups, 0, False

    def _next_due(self, tick: int) -> int:
        return self._sent_tick + self._schedule.heartbeat_ticks
