"""Kernel stamps, moved to the local clock."""

from ebse_can.wire.frame import Arrival

_WALL_STEP_NS = 200_000


class StampConverter:
    """Moves kernel stamps from the wall clock, which may step, to the monotonic clock."""

    def __init__(self, monotonic_ns: int, wall_ns: int) -> None:
        self._offset_ns, self._before_ns = wall_ns - monotonic_ns, monotonic_ns

    def convert(self, frames: list[Arrival], monotonic_ns: int, wall_ns: int) -> list[Arrival]:
        """Call after each drain, with both clocks as they are then."""
        before_ns, self._before_ns = self._before_ns, monotonic_ns
        old_ns, self._offset_ns = self._offset_ns, wall_ns - monotonic_ns
        offset_ns = self._offset_ns
        if abs(offset_ns - old_ns) <= _WALL_STEP_NS:
            return [(frame_id, data, at - offset_ns, own) for frame_id, data, at, own in frames]

        def local_ns(stamp_ns: int) -> int:
            """The frame came between two drains, which tells on which side of the step it was."""
            if before_ns <= stamp_ns - offset_ns <= monotonic_ns:
                return stamp_ns - offset_ns
            return min(max(stamp_ns - old_ns, before_ns - _WALL_STEP_NS), monotonic_ns)

        return [(frame_id, data, local_ns(at), own) for frame_id, data, at, own in frames]
