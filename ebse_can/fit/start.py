"""Whether a recording starts with the plant at rest.

That pins the equilibrium, which a free initial state can trade against a slow pole.
"""

import numpy as np

from ebse_can.fit.data import Data
from ebse_can.network.model import Array

_LEAST_STEADY_TICKS = 5
_STEADY = 0.05  # of a signal's spread


def possible_rest(data: Data) -> Array | None:
    """The input that may have held before tick 0: a steady first one, or else all zero."""
    zero = data.input_scale.standard(np.zeros(len(data.u)))
    if _steady_ticks(data) >= _LEAST_STEADY_TICKS and _is_flat(data, _steady_ticks(data)):
        return data.u[:, 0]
    near = (data.u.min(axis=1) - 1 < zero) & (zero < data.u.max(axis=1) + 1)
    return zero if near.all() else None


def looks_at_rest(data: Data) -> bool:
    """The outputs stay put under a steady input, or leave slowly from one end of their range."""
    if (steady := _steady_ticks(data)) >= _LEAST_STEADY_TICKS and _is_flat(data, steady):
        return True
    first = np.median(data.y[:, :_LEAST_STEADY_TICKS], axis=1)
    from_ends = np.minimum(first - data.y.min(axis=1), data.y.max(axis=1) - first)
    return _is_flat(data, _LEAST_STEADY_TICKS) and bool((from_ends < 3 * _STEADY).all())


def _steady_ticks(data: Data) -> int:
    moved = (np.abs(data.u - data.u[:, :1]) > _STEADY).any(axis=0)
    return int(np.argmax(np.r_[moved, True]))


def _is_flat(data: Data, ticks: int) -> bool:
    y = data.y[:, :ticks]
    early, late = np.array_split(y, 2, axis=1)
    noise = np.diff(y, 2).std(axis=1) / np.sqrt(6)
    change = np.abs(late.mean(axis=1) - early.mean(axis=1))
    return bool((change < _STEADY / 2 + np.minimum(6 * noise / np.sqrt(ticks), 0.2)).all())
