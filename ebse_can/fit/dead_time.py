"""Dead times that are too long for the search over orders, which gives each tick of them a state.

The inputs are shifted by their dead times before the fit. The model then gets a state for each
tick of the shift, which holds that input as it was then.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter

from ebse_can.fit.candidate import Candidate
from ebse_can.fit.data import Data
from ebse_can.fit.linear import regress
from ebse_can.fit.physical import Physical
from ebse_can.fit.search import Progress, Search
from ebse_can.network.model import Array

_SHORTEST_TICKS, _MOST_TICKS = 5, 120  # of one dead time, and of all together
_SCANNED_TICKS, _LAGS = 5000, 6
_LOW_ORDER, _MOST_ADJUSTMENTS = 4, 6
_AS_GOOD = 1.02  # in the variance of the errors


def shifted(data: Data, delays: list[int], first: int) -> Data:
    """From the tick `first` on, as earlier outputs show inputs from before the recording."""
    if not first:
        return data
    ticks = np.arange(first, data.ticks) - np.array(delays)[:, None]
    u, bridged = np.take_along_axis(data.u, ticks, 1), np.take_along_axis(data.bridged, ticks, 1)
    return replace(
        data, y=data.y[:, first:], measured=data.measured[:, first:], u=u, bridged=bridged
    )


def find_dead_times(data: Data, highest_order: int, progress: Progress) -> list[int]:
    """In ticks, by input. All are 0 unless a model with them is as good as any without."""
    data, none = data.until(_SCANNED_TICKS), [0] * len(data.u)
    if not any(delays := _scanned(data)):
        return none
    first = max(delays) + _MOST_ADJUSTMENTS

    def fitted(delays: list[int], order: int = min(_LOW_ORDER, highest_order)) -> Candidate:
        return Search(shifted(data, delays, first), "simulation", order, progress).best(None)

    # The scan can be a few ticks off, as a quick lag looks much like a delay.
    best = fitted(delays)
    for i in np.flatnonzero(delays):
        for step in (1, -1):
            for _ in range(_MOST_ADJUSTMENTS):
                other = [delay + step * (k == i) for k, delay in enumerate(delays)]
                if min(other) < 0 or not _is_better(rival := fitted(other), best):
                    break
                delays, best = other, rival
    plain = fitted(none, highest_order)
    as_good = (best.trial.variances <= _AS_GOOD * plain.trial.variances).all()
    return delays if as_good and _is_better(best, plain) else none


def _is_better(one: Candidate, other: Candidate) -> bool:
    if one.order == other.order:
        return one.trial.cost < other.trial.cost
    return not other.improves_on(one) if one.order < other.order else one.improves_on(other)


def _scanned(data: Data) -> list[int]:
    """For each input, the shift at which a few first-order lags explain the outputs best."""
    delays, longest = [0] * len(data.u), min(_MOST_TICKS // max(len(data.u), 1), data.ticks // 8)
    poles = np.exp(-1 / np.geomspace(1.5, data.ticks / 4, _LAGS))
    ticks = np.arange(longest, data.ticks)
    y, measured = data.y[:, ticks], data.measured[:, ticks]
    starts = np.vstack([poles[:, None] ** np.arange(len(ticks)), np.ones(len(ticks))])
    lags = [np.array([lfilter([0, 1 - p], [1, -p], u - u[0]) for p in poles]) for u in data.u]

    def cost(delays: list[int]) -> float:
        moved = [lag[:, ticks - delay] for lag, delay in zip(lags, delays, strict=True)]
        basis = np.vstack([*moved, starts])
        errors = (y - regress(y, basis) @ basis) * measured
        return float(np.log((errors**2).sum(axis=1) + 1e-12).sum())

    for i in [*range(len(delays))] * min(2, len(delays)):
        costs = [cost([*delays[:i], delay, *delays[i + 1 :]]) for delay in range(longest + 1)]
        delays[i] = int(np.argmin(costs))
    return [delay if delay >= _SHORTEST_TICKS else 0 for delay in delays]


def with_dead_times(model: Physical, delays: list[int], inputs: Array) -> Physical:
    """`inputs` are absolute, and from before the shift."""
    n, added = len(model.A), sum(delays)
    if not added:
        return model
    chains = [np.eye(delay, k=-1) for delay in delays if delay]
    A, B = np.asarray(block_diag(model.A, *chains), float), np.pad(model.B, ((0, added), (0, 0)))
    for i, end in enumerate(n + np.cumsum(delays)):
        if delays[i]:
            A[:n, end - 1], B[:n, i], B[end - delays[i], i] = model.B[:, i], 0, 1
    before = inputs[:, max(delays) - 1 :: -1] - model.input_point[:, None]
    return replace(
        model,
        A=A,
        B=B,
        C=np.pad(model.C, ((0, 0), (0, added))),
        Q=np.pad(model.Q, (0, added)),
        x0=np.r_[
            model.x0,
            np.concatenate([row[:delay] for row, delay in zip(before, delays, strict=True)]),
        ],
        process_noise=np.pad(model.process_noise, (0, added)),
        dead_ticks=tuple(delays),
    )
