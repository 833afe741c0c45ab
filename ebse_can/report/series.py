"""A run's curves, thinned as they come so that any length fits on a page."""

import numpy as np

from ebse_can.network.model import Array
from ebse_can.results.recorder import Block, spread

AVERAGE_TICKS = 100
_MOST_POINTS = 2400
_PEAKS = ("distance", "apart")


class Series:
    """A sink. Each point stands for `stride` ticks: their first, or for errors their largest."""

    def __init__(self) -> None:
        self.stride = 1
        self.curves: dict[str, Array] = {}
        self._recent: Array | None = None

    def __call__(self, block: Block) -> None:
        count = len(block.central)
        new = {
            "tick": np.arange(block.first_tick, block.first_tick + count, dtype=float),
            "central": block.central,
            "estimate": block.estimates[:, 0],
            "distance": np.fmax.reduce(np.abs(block.estimates - block.central[:, None]), axis=1),
            "apart": spread(block.estimates),
            "rates": self._rates(block.sent),
        }
        if block.true is not None:
            new["true"] = block.true
        self.curves = {
            key: np.concatenate([self.curves[key], values]) if self.curves else values
            for key, values in new.items()
        }
        while (block.first_tick + count) / self.stride > _MOST_POINTS:
            self.stride *= 2
        starts = np.flatnonzero(self.curves["tick"] % self.stride == 0)
        self.curves = {
            key: np.fmax.reduceat(values, starts) if key in _PEAKS else values[starts]
            for key, values in self.curves.items()
        }

    def _rates(self, sent: Array) -> Array:
        before = np.zeros((AVERAGE_TICKS, sent.shape[1])) if self._recent is None else self._recent
        joined = np.concatenate([before, sent])
        self._recent, totals = joined[-AVERAGE_TICKS:], joined.cumsum(axis=0)
        rates: Array = (totals[AVERAGE_TICKS:] - totals[:-AVERAGE_TICKS]) / AVERAGE_TICKS
        return rates
