"""What the errors and the inputs of a recording say about how to fit it."""

import numpy as np
from scipy.signal import fftconvolve
from scipy.special import fdtrc

from ebse_can.fit.data import Data
from ebse_can.fit.linear import lagged, regress
from ebse_can.network.model import Array

_LAGS = 10
_RINGING_LAGS = 100
_MOST_TICKS = 30_000
_BY_CHANCE = 1e-6
_LEAST_SHARE = 0.03


def _autocorrelation(error: Array) -> Array:
    """From lag 1 on."""
    products = fftconvolve(error, error[::-1])[len(error) - 1 :]
    return np.asarray(products[1:] / (products[0] + 1e-300))


def memory_ticks(errors: Array) -> Array:
    """For each output, how many of its errors are worth one independent sample."""
    memories = []
    for error in errors:
        correlation = _autocorrelation(error)
        drifting = correlation[: np.argmax(correlation <= 0)].sum()
        near = correlation[:_RINGING_LAGS]
        ringing = (near[np.abs(near) > 4 / np.sqrt(len(error))] ** 2).sum()
        memories.append(1 + 2 * max(drifting, ringing))
    return np.array(memories)


def are_white(errors: Array, counts: Array) -> bool:
    """Whether an error says next to nothing about the following ones."""
    shares = np.array([(_autocorrelation(error)[:_LAGS] ** 2).sum() for error in errors])
    return bool((shares < np.maximum(_LEAST_SHARE, 3 * _LAGS / counts)).all())


def reacting_inputs(data: Data) -> list[int]:
    """The inputs that the latest outputs help to predict (Granger's test): a sign of feedback.

    Older outputs are taken as known. They only recall older inputs, as of a periodic test signal.
    """
    lags = min(_LAGS, data.ticks // (10 * (len(data.y) + len(data.u))))
    if not lags or not len(data.u):
        return []
    ticks = np.arange(2 * lags, data.ticks)[-_MOST_TICKS:]
    # What fills a gap comes from later samples, and would pass for feedback.
    real = np.vstack([data.measured, ~data.bridged])
    ticks, least = ticks[real[:, ticks].all(axis=0)], 5 * lags * len(real)
    guessed = lagged(data.bridged.astype(float), range(1, lags // 2 + 2), ticks)
    clean = ticks[guessed.sum(axis=0) == 0]
    ticks = clean if len(clean) >= least else ticks
    if len(ticks) < least:
        return []
    older = lagged(data.y, range(lags // 2 + 1, 2 * lags + 1), ticks)
    own = np.vstack([lagged(data.u, range(1, 2 * lags + 1), ticks), older, np.ones(len(ticks))])
    both, u = np.vstack([own, lagged(data.y, range(lags // 2 + 1), ticks)]), data.u[:, ticks]
    without, left = (((u - regress(u, x) @ x) ** 2).mean(axis=1) + 1e-6 for x in (own, both))
    added, free = len(both) - len(own), len(ticks) - len(both)
    chance = fdtrc(added, free, np.maximum(without / left - 1, 0) * free / added)
    return [int(i) for i in np.flatnonzero((chance < _BY_CHANCE) & (left < 0.97 * without))]
