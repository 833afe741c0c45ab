"""An overbooked bus: noticing a backlog, and taking turns until it has drained.

While there is a backlog, an agent that has sent a correction waits until the bus has gone idle. So
every waiting frame gets through in each round, whatever its ID, and housekeeping too.

Agents stamp the same frame a little differently. So the status suspects a backlog on weaker
evidence than any agent needs to hold a correction back.
"""

from ebse_can.core.delivery.traffic import Traffic
from ebse_can.core.delivery.transmit_queue import TransmitQueue
from ebse_can.wire.messages import Kind
from ebse_can.wire.schedule import NEVER, Schedule

# If a frame ended less than this many frame times ago, another is probably on the wire.
_BUSY_AT_CLOSE, _BUSY_AT_SAMPLE, _PERHAPS_BUSY_AT_SAMPLE = 1.6, 2.5, 3.5
_AFTERMATH_TICKS = 1  # an agent may learn of a backlog this much later than we do
_TIMEOUTS_OF_AFTERMATH, _LOSSY_TIMEOUTS = 2, 6


class Congestion(Traffic):
    def __init__(self, schedule: Schedule) -> None:
        super().__init__(schedule)
        self._frame_ns, self._timeout_ticks = schedule.frame_ns, schedule.timeout_ticks
        self._backlog_tick = self._suspect_tick = NEVER  # the last that had one, or may have had
        self._sent_tick = self._round_start = NEVER
        self._newest: dict[int, int] = {}  # by sender: the tick of its last correction
        self._loss_tick = NEVER

    def is_lossy(self, tick: int) -> bool:
        return tick - self._loss_tick < _LOSSY_TIMEOUTS * self._timeout_ticks

    def is_losing_now(self, tick: int) -> bool:
        return tick - self._loss_tick < self._timeout_ticks // 2

    def on_correction(self, sender: int, tick: int, more: bool) -> None:
        if tick >= self._newest.get(sender, NEVER):
            self._newest[sender] = tick
            (self.owing.add if more else self.owing.discard)(sender)

    def explains_late(self, tick: int, is_input: bool) -> bool:
        (self._suspect if is_input else self._on_backlog)(tick)
        return self.congested or is_input

    def _on_backlog(self, tick: int) -> None:
        """A correction was still waiting during this tick. Its sender knows that too."""
        self._backlog_tick = max(self._backlog_tick, tick)
        self._suspect(tick)

    def _suspect(self, tick: int) -> None:
        self._suspect_tick = max(self._suspect_tick, tick)

    def on_sent(self, tick: int) -> None:
        self._sent_tick = tick

    def forget(self, sender: int) -> None:
        self.owing.discard(sender)

    def may_send(self, tick: int, now_ns: int, queue: TransmitQueue) -> bool:
        in_flight = queue.in_flight(Kind.CORRECTION)
        idle_frames = (now_ns - self._last_frame_ns) / self._frame_ns
        if idle_frames < _PERHAPS_BUSY_AT_SAMPLE and self._suspect_tick >= tick - 1:
            self._suspect_tick = tick
        if in_flight or (idle_frames < _BUSY_AT_SAMPLE and self._backlog_tick >= tick - 1):
            self._on_backlog(tick)
            return not in_flight and self._sent_tick < self._round_start
        self._round_start = tick
        return True

    def review(self, tick: int, now_ns: int, queue: TransmitQueue, breached: bool) -> None:
        if queue.in_flight(Kind.CORRECTION):
            self._on_backlog(tick)
        elif now_ns - self._last_correction_ns < _BUSY_AT_CLOSE * self._frame_ns:
            self._suspect_tick = tick
        if self.owing:
            self.owing = {s for s in self.owing if tick - self._newest[s] < self._timeout_ticks}
        suspect = self._suspect_tick >= tick - _AFTERMATH_TICKS
        self.congested = bool(self.owing) or suspect or breached

    def note_loss(self, now: int, loss_tick: int, outage_tick: int) -> None:
        """What goes missing in an outage says nothing about the next frame."""
        after_outage = now - outage_tick <= _TIMEOUTS_OF_AFTERMATH * self._timeout_ticks
        if loss_tick >= now - 1 and not after_outage:
            self._loss_tick = loss_tick
