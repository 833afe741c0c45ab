"""How late the ticks were, in constant memory."""

from collections import defaultdict
from collections.abc import Iterator

_EXACT_BITS = 6  # so a figure is at most 3% too high


class Lateness:
    def __init__(self) -> None:
        self._counts: defaultdict[int, int] = defaultdict(int)
        self.total_ns = 0

    def add(self, late_ns: int) -> None:
        self.total_ns += late_ns
        shift = (late_ns >> _EXACT_BITS).bit_length()
        self._counts[-(-late_ns >> shift) << shift] += 1

    @property
    def count(self) -> int:
        return sum(self._counts.values())

    def at_most(self, limits_ns: list[int]) -> Iterator[int]:
        """How many ticks were no later than each limit."""
        for limit_ns in limits_ns:
            yield sum(count for late_ns, count in self._counts.items() if late_ns <= limit_ns)

    def quantile_ns(self, fraction: float) -> int:
        left = fraction * self.count
        for late_ns in sorted(self._counts):
            left -= self._counts[late_ns]
            if left <= 0:
                return late_ns
        return 0

    def summary_us(self) -> dict[str, float]:
        points = {"p50": 0.5, "p99": 0.99, "max": 1.0}
        return {name: self.quantile_ns(point) / 1000 for name, point in points.items()}
