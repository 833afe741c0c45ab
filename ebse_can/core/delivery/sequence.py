"""One sender's sequence numbers, and the gaps in them."""

from ebse_can.wire.messages import REQUEST_SPAN, SEQUENCE_BITS
from ebse_can.wire.schedule import LEAD_TICKS, NEVER

SEQUENCE_MASK = (1 << SEQUENCE_BITS) - 1
_HALF = 1 << (SEQUENCE_BITS - 1)


class Sequence:
    """Numbers are unwrapped as they come. A frame with a newer tick is always a later frame."""

    __slots__ = ("_asked", "_progress", "broken", "expected", "missing", "missing_until", "newest")

    def __init__(self, expected: int, tick: int) -> None:
        self.expected = expected
        self.newest = self._progress = tick
        self._asked = self.missing_until = NEVER  # no missing frame is of a later tick than that
        self.missing: set[int] = set()
        self.broken = False  # frames are lost for good

    def ahead(self, low: int) -> int:
        """How far a sequence number is past the expected one."""
        return (low - self.expected) & SEQUENCE_MASK

    def _earlier(self, low: int) -> int:
        return self.expected + self.ahead(low) - SEQUENCE_MASK - 1

    def is_repeat(self, low: int, tick: int) -> bool:
        behind = self.ahead(low) >= _HALF and tick <= self.newest
        return behind and self._earlier(low) not in self.missing

    def fill(self, low: int, now: int) -> bool:
        """Take a frame if it is a missing one."""
        if self._earlier(low) not in self.missing:
            return False
        self.missing.remove(self._earlier(low))
        self._progress = now
        return True

    def accept_if_next(self, low: int, tick: int) -> bool:
        if low != self.expected & SEQUENCE_MASK:
            return False
        self.expected += 1
        if tick > self.newest:
            self.newest = tick
        return True

    def take_broken(self) -> bool:
        broken, self.broken = self.broken, False
        return broken

    def accept(self, low: int, tick: int, now: int) -> None:
        """Take a new frame. Those that it skips are missing."""
        if ahead := self.ahead(low):
            self._skip(ahead, now)
        self.expected += 1
        self.newest = max(self.newest, tick)

    def on_heartbeat(self, low: int, tick: int, now: int) -> None:
        """A heartbeat gives the number of the sender's next frame."""
        ahead = self.ahead(low)
        if ahead and (ahead < _HALF or tick >= self.newest):
            self._skip(ahead, now)
        self.newest = max(self.newest, tick)

    def _skip(self, count: int, now: int) -> None:
        if not self.missing:
            self._progress = now
        self.missing_until = now + LEAD_TICKS
        self.missing.update(range(self.expected, self.expected + count))
        self.expected += count
        if min(self.missing) <= self.expected - _HALF:
            self.give_up()

    def give_up(self) -> None:
        self.missing.clear()
        self.broken = True

    def is_hopeless(self, now: int, patience_ticks: int) -> bool:
        too_far = min(self.missing) <= self.expected - _HALF
        return too_far or now - self._progress >= patience_ticks

    def request(self, now: int, retry_ticks: int) -> tuple[int, int] | None:
        """The first missing number and a bitmap from there on, unless we have just asked."""
        if now - self._asked < retry_ticks:
            return None
        self._asked, first = now, min(self.missing)
        wanted = sum(1 << (each - first) for each in self.missing if each - first < REQUEST_SPAN)
        return first & SEQUENCE_MASK, wanted
