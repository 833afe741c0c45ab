"""The heartbeat producer: when an agent that has the network's time sends one."""

from ebse_can.core.delivery import Reception, TransmitQueue
from ebse_can.core.membership.life_cycle import LifeCycle
from ebse_can.core.protocol import Protocol
from ebse_can.wire.messages import HEARTBEAT_TICK_BITS, Health, Kind
from ebse_can.wire.payloads import Heartbeat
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
        self._schedule, self._fingerprint = protocol.schedule, protocol.short_fingerprint
        self._message = protocol.housekeeping[Kind.HEARTBEAT][rank]
        self._rank, self._nonce = rank, nonce
        self._life, self._queue, self._reception = life, queue, reception
        self._lossy_ticks = _LOSSY_TIMEOUTS * self._schedule.timeout_ticks
        self._requested = True
        self._sent_tick = self._last_frame_tick = NEVER
        self._last_frame_ns = 0
        self._told_phase = life.phase
        self._told_health = self._untold_health = 0

    def request(self) -> None:
        """Send one at the next chance."""
        self._requested = True

    def is_idle(self, tick: int, health: int) -> bool:
        """A quick test that `is_due` would say no, as on nearly every tick."""
        return (
            tick - self._sent_tick < self._schedule.heartbeat_ticks
            and health == self._told_health
            and self._life.phase is self._told_phase
            and not (self._requested or self._untold_health)
            and tick - self._reception.loss_seen >= self._lossy_ticks
        )

    def is_due(self, tick: int, health: int) -> bool:
        since = tick - self._sent_tick
        self._untold_health |= health & ~self._told_health  # a fault of one tick is told too
        self._requested |= self._life.phase is not self._told_phase
        if self._queue.last_sequenced_ns != self._last_frame_ns:
            self._last_frame_ns, self._last_frame_tick = self._queue.last_sequenced_ns, tick
        if tick < 0:
            return self._requested
        if since >= self._schedule.heartbeat_ticks:
            return True
        if self._requested or self._untold_health:
            # With room for one frame, a heartbeat on every tick would leave none for the rest.
            return since >= (1 if self._requested and self._schedule.allowance > 1 else 2)
        waiting = health & Health.WANTS_RESET or self._queue.mute or self._life.joining
        if waiting or health != self._told_health:
            return since >= _FAST_TICKS
        # While frames are being lost, a heartbeat follows our last one, to show if it was.
        lossy = tick - self._reception.loss_seen < self._lossy_ticks
        return lossy and tick - self._last_frame_tick in _AFTER_LAST_FRAME_TICKS

    def send(self, tick: int, now_ns: int, health: int, check: int | None) -> None:
        """`check` is None while we have no settled estimate to show."""
        health |= self._untold_health
        heartbeat = Heartbeat(
            seq=0,
            tick=tick % (1 << HEARTBEAT_TICK_BITS),
            phase=self._life.phase,
            fingerprint=self._fingerprint,
            check=self._nonce if check is None else check,
            health=health | Health.REPAIRING if check is None else health,
        )
        self._queue.push(self._message, heartbeat, now_ns)
        # The first pause differs by rank, which spreads the agents' heartbeats over the period.
        self._sent_tick = tick if tick >= 0 else tick - self._rank % self._schedule.probe_ticks
        self._told_phase, self._told_health = self._life.phase, health
        self._untold_health, self._requested = 0, False
