"""Noticing a reading that wraps, as a compass's or a counter's does."""

import numpy as np

from ebse_can.network.model import Array

_LEAST_JUMP = 0.75  # of the range


def plainly_wraps(values: Array, span: float) -> bool:
    """Whether it jumps over most of its range, between two small steps the other way."""
    steps = np.diff(values[~np.isnan(values)]) / span
    jumps = steps[1:-1]
    beside = -np.sign(jumps) * np.array([steps[:-2], steps[2:]])
    small = ((beside > 0) & (beside < 1 - _LEAST_JUMP)).all(axis=0)
    return bool((small & (np.abs(jumps) > _LEAST_JUMP) & (np.abs(jumps) <= 1)).any())
