"""The shared estimate, rebuilt from the frames alone. A listener never sends."""

from collections import Counter, deque
from collections.abc import Callable

from ebse_can.core.condition import replica_faults
from ebse_can.core.protocol import Protocol
from ebse_can.core.replica import Replica
from ebse_can.core.status import Fault, Reason, Status
from ebse_can.core.tick import Tick
from ebse_can.wire.codec import Values
from ebse_can.wire.messages import HEARTBEAT_TICK_BITS, Health, Kind, Message, Phase
from ebse_can.wire.schedule import LEAD_TICKS

_NAME = "listener"
_MOST_WAITING = 50_000
_TICKS = 1 << HEARTBEAT_TICK_BITS
_OFF_TIME_TO_BELIEVE = 2


class Listener:
    """It needs no fine clock: a sync frame says roughly what time it is, and heartbeats exactly
    which tick. So the stamps may come from any clock, and may step.

    If it missed the network's start, it has an estimate from the first reset or snapshot on.
    """

    def __init__(
        self, protocol: Protocol, on_settled: Callable[[Tick], None] | None = None
    ) -> None:
        self._protocol, self._schedule, self._on_settled = protocol, protocol.schedule, on_settled
        self.counts: Counter[str] = Counter()
        self.replica: Replica | None = None
        self.strangers: dict[int, int] = {}  # fingerprints by rank
        self._waiting: deque[tuple[Message, Values, int]] = deque(maxlen=_MOST_WAITING)
        self._rough_offset_ns: int | None = None  # the network's time less the stamps'
        self._offset_ns = 0
        self._off_time = 0
        self._last_arrival = self._presume_until = -1

    def receive(self, frame_id: int, data: bytes, stamp_ns: int) -> Message | None:
        """Return the frame's message, if it is one of the network's."""
        protocol = self._protocol
        message = protocol.by_id.get(frame_id)
        if message is None or (values := protocol.codec.decode(message, data)) is None:
            self.counts["dropped_malformed" if message else "dropped_foreign"] += 1
            return None
        if message.kind is Kind.SYNC and values[0] == protocol.tag:
            self._rough_offset_ns = values[-1] * 1000 - stamp_ns
        elif message.kind is Kind.HEARTBEAT and values[3] != protocol.short_fingerprint:
            self.strangers[message.sender] = values[3]
        elif message.kind not in (Kind.SYNC, Kind.REQUEST):
            if message.kind is Kind.HEARTBEAT:
                self.strangers.pop(message.sender, None)
                self._follow_time(values, stamp_ns)
            self._take(message, values, stamp_ns)
        return message

    def _follow_time(self, values: Values, stamp_ns: int) -> None:
        _, low, phase, _, _, health = values
        if phase != Phase.RUNNING or self._rough_offset_ns is None:
            return
        schedule, replica = self._schedule, self.replica
        rough = schedule.tick_at(stamp_ns + self._rough_offset_ns)
        if replica:
            # Soon after a step in the stamps, the history still knows best which tick it is.
            now = replica.history.now
            continues = abs(_nearest(low, now) - now) <= schedule.timeout_ticks
            rough = now if continues else rough
        tick = _nearest(low, rough)
        offset_ns = schedule.start_ns(tick) + schedule.period_ns // 2 - stamp_ns
        if replica and abs(offset_ns - self._offset_ns) > schedule.period_ns * 3 // 2:
            self._off_time += 1
            if self._off_time < _OFF_TIME_TO_BELIEVE or not health & Health.MASTER.value:
                return
            if not continues:
                self.finish()
        self._off_time = 0
        if self.replica is None:
            self._offset_ns = offset_ns
            self._begin(tick)
        elif health & Health.MASTER.value:
            self._offset_ns = offset_ns

    def _begin(self, tick: int) -> None:
        """Go back over the frames that came before we knew the time."""
        schedule, waiting = self._schedule, list(self._waiting)
        self._waiting.clear()
        earliest = tick - 4 * schedule.sync_ticks
        waiting = [each for each in waiting if earliest <= self._tick_at(each[2]) <= tick + 1]
        first = self._tick_at(waiting[0][2]) if waiting else tick
        self.replica = Replica(self._protocol, None, first, self.counts, None, self._on_settled)
        self._last_arrival = -1
        self._presume_until = first + schedule.timeout_ticks if first >= 0 else -1
        for each in waiting:
            self._take(*each)

    def _tick_at(self, stamp_ns: int) -> int:
        return self._schedule.tick_at(stamp_ns + self._offset_ns)

    def _take(self, message: Message, values: Values, stamp_ns: int) -> None:
        replica = self.replica
        if replica is None:
            self._waiting.append((message, values, stamp_ns))
            return
        history, arrival = replica.history, self._tick_at(stamp_ns)
        if abs(arrival - history.now) > 2 * self._schedule.timeout_ticks and arrival >= 0:
            self.finish()  # a long silence, or a step in the stamps: take the time anew
            self._waiting.append((message, values, stamp_ns))
            return
        self.advance(stamp_ns)
        # In mid-run, an agent's first frame since we began to listen may not be a heartbeat.
        running = message.kind is not Kind.HEARTBEAT or values[2] == Phase.RUNNING
        if running and 0 <= arrival <= self._presume_until:
            replica.peers.presume(message.sender, values[0], arrival - LEAD_TICKS - 1)
        if message.kind is not Kind.HEARTBEAT:
            replica.on_sequenced(message, values, arrival)
        elif values[2] != Phase.LISTENING:
            replica.on_heartbeat(message.sender, values, arrival)
        self._last_arrival = arrival

    def advance(self, stamp_ns: int) -> None:
        """Let time pass, as long as the network may still be there."""
        if replica := self.replica:
            limit = (
                max(self._last_arrival, replica.history.oldest) + 2 * self._schedule.timeout_ticks
            )
            tick = min(self._tick_at(stamp_ns), limit)
            if tick > replica.history.now:
                replica.history.advance(tick)
                replica.review(tick)

    def finish(self) -> None:
        """Hand over the ticks that are left, up to the last that any agent spoke of."""
        if replica := self.replica:
            replica.history.advance(self._last_arrival + 1)
            replica.history.flush(min(self._last_arrival + 1, replica.peers.last_tick))
        self.replica = self._rough_offset_ns = None

    @property
    def status(self) -> Status:
        if self.replica is None:
            return Status((Fault(Reason.CLOCK_UNSYNCHRONIZED, _NAME),))
        return Status(tuple(replica_faults(self.replica, _NAME)))


def _nearest(low: int, near: int) -> int:
    return near + (low - near + _TICKS // 2) % _TICKS - _TICKS // 2
