"""A board's three clocks. Network time is fitted to the raw one, which NTP leaves alone.

The kernel stamps frames on the wall clock, which NTP steps and slews. It fires timers on the
monotonic clock, which NTP slews too: chrony by up to 8%.
"""

from ebse_can.wire.frame import Arrival

_WALL_STEP_NS = 200_000
_LEAST_BASELINE_NS = 20_000_000
_READING_NOISE_NS = 4000
_LARGEST_SLEW = 0.2


class BoardClocks:
    """Call `read` at each wake-up, just after the drain, with the clocks as they are then."""

    def __init__(self, raw_ns: int, monotonic_ns: int, wall_ns: int) -> None:
        self._raw_ns, self._monotonic_ns, self._wall_ns = raw_ns, monotonic_ns, wall_ns
        self._baseline = raw_ns, monotonic_ns
        self._slew = 0.0  # the monotonic clock runs 1 + slew times as fast as the raw one

    def read(
        self, frames: list[Arrival], raw_ns: int, monotonic_ns: int, wall_ns: int
    ) -> list[Arrival]:
        """Return the frames, stamped on the raw clock.

        No stamp is in the future, as one would be after a step of the wall clock and a step back.
        """
        before_ns, old_ns = self._monotonic_ns, self._wall_ns - self._monotonic_ns
        self._raw_ns, self._monotonic_ns, self._wall_ns = raw_ns, monotonic_ns, wall_ns
        if (elapsed_ns := raw_ns - self._baseline[0]) >= _LEAST_BASELINE_NS:
            gained_ns = monotonic_ns - self._baseline[1] - elapsed_ns
            slew = gained_ns / elapsed_ns if abs(gained_ns) > _READING_NOISE_NS else 0.0
            self._slew = min(max(slew, -_LARGEST_SLEW), _LARGEST_SLEW)
            self._baseline = raw_ns, monotonic_ns
        if not frames:
            return frames
        offset_ns = wall_ns - monotonic_ns
        stepped = abs(offset_ns - old_ns) > _WALL_STEP_NS
        if not (stepped or self._slew):
            shift_ns = wall_ns - raw_ns
            return [(i, data, min(at - shift_ns, raw_ns), own) for i, data, at, own in frames]

        def on_raw_clock(stamp_ns: int) -> int:
            """The frame came between two drains, which tells on which side of a step it was."""
            at_ns = stamp_ns - offset_ns
            if stepped and not before_ns <= at_ns <= monotonic_ns:
                at_ns = max(stamp_ns - old_ns, before_ns - _WALL_STEP_NS)
            return raw_ns + round(min(at_ns - monotonic_ns, 0) / (1 + self._slew))

        return [(frame_id, data, on_raw_clock(at), own) for frame_id, data, at, own in frames]

    def monotonic_ns(self, raw_ns: int) -> int:
        """When the raw clock reads this, for a time near the last wake-up."""
        ahead_ns = raw_ns - self._raw_ns
        return self._monotonic_ns + ahead_ns + (int(ahead_ns * self._slew) if self._slew else 0)
