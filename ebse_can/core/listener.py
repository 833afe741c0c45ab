"""The shared estimate, rebuilt from the frames alone. A listener never sends."""

from collections import Counter, deque
from collections.abc import Callable
from typing import NamedTuple

from ebse_can.core.estimation import Tick
from ebse_can.core.membership import Fault, LifeCycle, Peer, Reason, Status, with_stop
from ebse_can.core.node import Replica
from ebse_can.core.protocol import Protocol
from ebse_can.wire.messages import HEARTBEAT_TICK_BITS, Health, Message, Phase
from ebse_can.wire.payloads import Failures, Heartbeat, KeepAlive, Request, Sequenced, Sync
from ebse_can.wire.schedule import LEAD_TICKS

_NAME = "listener"
_MOST_WAITING = 50_000
_TICKS = 1 << HEARTBEAT_TICK_BITS
_OFF_TIME_TO_BELIEVE = 2


class _Received(NamedTuple):
    message: Message
    payload: Sequenced | Heartbeat | KeepAlive
    stamp_ns: int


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
        self._replica: Replica | None = None
        self.mismatched: dict[int, int] = {}  # fingerprints by rank
        self._waiting: deque[_Received] = deque(maxlen=_MOST_WAITING)
        self._rough_offset_ns: int | None = None  # the network's time less the stamps'
        self._offset_ns = 0
        self._off_time = 0
        self._last_arrival = self._presume_until = -1

    def receive(self, frame_id: int, data: bytes, stamp_ns: int) -> Message | None:
        """Return the frame's message, if it is one of the network's."""
        protocol = self._protocol
        message = protocol.by_id.get(frame_id)
        if message is None or (payload := protocol.codec.decode(message, data)) is None:
            self.counts["dropped_malformed" if message else "dropped_foreign"] += 1
            return None
        if isinstance(payload, Sync):
            if payload.tag == protocol.tag:
                self._rough_offset_ns = payload.time_us * 1000 - stamp_ns
        elif not isinstance(payload, Heartbeat):
            self._take_other(message, payload, stamp_ns)
        elif payload.fingerprint != protocol.short_fingerprint:
            self.mismatched[message.sender] = payload.fingerprint
        else:
            self.mismatched.pop(message.sender, None)
            self._follow_time(payload, stamp_ns)
            self._take(message, payload, stamp_ns)
        return message

    def _take_other(
        self, message: Message, payload: Sequenced | Request | Failures | KeepAlive, stamp_ns: int
    ) -> None:
        if isinstance(payload, Failures):
            if self._replica and payload.tag == self._protocol.tag:
                self._replica.peers.on_failures(message.sender, payload.groups)
        elif not isinstance(payload, Request):
            self._take(message, payload, stamp_ns)

    def _follow_time(self, heartbeat: Heartbeat, stamp_ns: int) -> None:
        if heartbeat.phase != Phase.RUNNING or self._rough_offset_ns is None:
            return
        schedule, replica = self._schedule, self._replica
        rough = schedule.tick_at(stamp_ns + self._rough_offset_ns)
        if replica:
            # Soon after a step in the stamps, the history still knows best which tick it is.
            now = replica.history.now
            continues = abs(_nearest(heartbeat.tick, now) - now) <= schedule.timeout_ticks
            rough = now if continues else rough
        tick = _nearest(heartbeat.tick, rough)
        offset_ns = schedule.start_ns(tick) + schedule.period_ns // 2 - stamp_ns
        if replica and abs(offset_ns - self._offset_ns) > schedule.period_ns * 3 // 2:
            self._off_time += 1
            if self._off_time < _OFF_TIME_TO_BELIEVE or not heartbeat.health & Health.MASTER:
                return
            if not continues:
                self.finish()
        self._off_time = 0
        if self._replica is None:
            self._offset_ns = offset_ns
            self._begin(tick)
        elif heartbeat.health & Health.MASTER:
            self._offset_ns = offset_ns

    def _begin(self, tick: int) -> None:
        """Go back over the frames that came before we knew the time."""
        schedule, waiting = self._schedule, list(self._waiting)
        self._waiting.clear()
        earliest = tick - 4 * schedule.sync_ticks
        waiting = [each for each in waiting if earliest <= self._tick_at(each.stamp_ns) <= tick + 1]
        first = self._tick_at(waiting[0].stamp_ns) if waiting else tick
        self._replica = Replica(self._protocol, LifeCycle(), first, self.counts, self._on_settled)
        self._last_arrival = -1
        self._presume_until = first + schedule.timeout_ticks if first >= 0 else -1
        for each in waiting:
            self._take(*each)

    def _tick_at(self, stamp_ns: int) -> int:
        return self._schedule.tick_at(stamp_ns + self._offset_ns)

    def _take(
        self, message: Message, payload: Sequenced | Heartbeat | KeepAlive, stamp_ns: int
    ) -> None:
        replica = self._replica
        if replica is None:
            self._waiting.append(_Received(message, payload, stamp_ns))
            return
        history, arrival = replica.history, self._tick_at(stamp_ns)
        if abs(arrival - history.now) > 2 * self._schedule.timeout_ticks and arrival >= 0:
            self.finish()  # a long silence, or a step in the stamps: take the time anew
            self._waiting.append(_Received(message, payload, stamp_ns))
            return
        self.advance(stamp_ns)
        # In mid-run, an agent's first frame since we began to listen may not be a heartbeat.
        running = not isinstance(payload, Heartbeat) or payload.phase == Phase.RUNNING
        if running and 0 <= arrival <= self._presume_until:
            replica.presume_running(message.sender, payload.seq, arrival - LEAD_TICKS - 1)
        if isinstance(payload, KeepAlive):
            replica.on_keep_alive(message.sender, payload, arrival)
        elif not isinstance(payload, Heartbeat):
            replica.on_sequenced(message, payload, arrival, stamp_ns)
        elif payload.phase != Phase.LISTENING:
            replica.on_heartbeat(message.sender, payload, arrival, stamp_ns)
        self._last_arrival = arrival

    def advance(self, stamp_ns: int) -> None:
        """Let time pass, as long as the network may still be there."""
        if replica := self._replica:
            limit = (
                max(self._last_arrival, replica.history.oldest) + 2 * self._schedule.timeout_ticks
            )
            tick = min(self._tick_at(stamp_ns), limit)
            if tick > replica.history.now:
                replica.history.advance(tick)
                replica.review(tick)

    def finish(self) -> None:
        """Hand over the ticks that are left, up to the last that any agent spoke of."""
        if replica := self._replica:
            replica.history.advance(self._last_arrival + 1)
            replica.history.flush(min(self._last_arrival + 1, replica.last_tick))
        self._replica = self._rough_offset_ns = None

    @property
    def status(self) -> Status:
        if self._replica is None:
            return Status((Fault(Reason.CLOCK_UNSYNCHRONIZED, _NAME),))
        own = [Fault(Reason.CONGESTED, _NAME)] if self._replica.traffic.owing else []
        status = Status(tuple(self._replica.faults(_NAME, own, {}, ours_missing=False)))
        closed = self.closed
        return with_stop(status, closed.setpoints.latch if closed else None, self._protocol.network)

    @property
    def tick(self) -> int | None:
        """The last tick that has closed."""
        return self._replica.history.now - 1 if self._replica else None

    @property
    def closed(self) -> Tick | None:
        """That tick's record, once we have the network's estimate."""
        replica, tick = self._replica, self.tick
        if replica is None or tick is None or replica.life.joining:
            return None
        return replica.history.at(tick) if replica.history.holds(tick) else None

    @property
    def master(self) -> int | None:
        return min(self._replica.peers.masters, default=None) if self._replica else None

    @property
    def last_reset(self) -> int | None:
        if self._replica is None:
            return None
        tick = self._replica.results.last_reset
        return tick if tick >= 0 else None

    def peer(self, rank: int) -> Peer | None:
        return self._replica.peers.by_rank[rank] if self._replica else None


def _nearest(low: int, near: int) -> int:
    return near + (low - near + _TICKS // 2) % _TICKS - _TICKS // 2
