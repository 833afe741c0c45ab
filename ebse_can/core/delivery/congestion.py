"""An overbooked bus: noticing a backlog, and taking turns until it has drained.

While there is a backlog, an agent that has sent a correction waits until the bus has gone idle. So
every waiting frame gets through in each round, whatever its ID, and housekeeping too.
"""

from ebse_can.wire.schedule import NEVER, Schedule

# If a frame ended less than this many frame times ago, another is probably on the wire.
_BUSY_AT_CLOSE, _BUSY_AT_SAMPLE = 1.6, 2.5
_AFTERMATH_TICKS = 1  # an agent may learn of a backlog this much later than we do


class Congestion:
    def __init__(self, schedule: Schedule) -> None:
        self._frame_ns, self._timeout_ticks = schedule.frame_ns, schedule.timeout_ticks
        self.last_frame_ns = self.last_correction_ns = NEVER
        self._backlog_tick = NEVER  # the last tick that had one
        self._sent_tick = self._round_start = NEVER
        self._newest: dict[int, int] = {}  # by sender: the tick of its last correction
        self.owing: set[int] = set()

    def on_correction(self, sender: int, tick: int, more: bool, stamp_ns: int) -> None:
        self.last_correction_ns = stamp_ns
        if tick >= self._newest.get(sender, NEVER):
            self._newest[sender] = tick
            (self.owing.add if more else self.owing.discard)(sender)

    def on_late(self, now: int) -> None:
        self._backlog_tick = now

    def on_sent(self, tick: int) -> None:
        self._sent_tick = tick

    def forget(self, sender: int) -> None:
        self.owing.discard(sender)

    def may_send(self, tick: int, now_ns: int, in_flight: bool) -> bool:
        """At a sample. `in_flight`: our last correction is not on the wire yet."""
        busy = now_ns - self.last_frame_ns < _BUSY_AT_SAMPLE * self._frame_ns
        if in_flight or (busy and self._backlog_tick >= tick - 1):
            self._backlog_tick = tick
            return not in_flight and self._sent_tick < self._round_start
        self._round_start = tick
        return True

    def is_congested(self, tick: int, now_ns: int) -> bool:
        """At a close: whether someone's share may be over its budget."""
        if now_ns - self.last_correction_ns < _BUSY_AT_CLOSE * self._frame_ns:
            self._backlog_tick = tick
        if self.owing:
            self.owing = {s for s in self.owing if tick - self._newest[s] < self._timeout_ticks}
        return bool(self.owing) or self._backlog_tick >= tick - _AFTERMATH_TICKS
