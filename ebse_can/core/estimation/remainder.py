"""The *remainder*: what faults have added to the distance, beyond what the triggers account for.

It is held as a zonotope: any sum of some columns, each times a number from -1 to 1. It moves with
the observer's error dynamics. docs/method.md says how it decides when the guarantee is back.
"""

import math

import numpy as np

from ebse_can.network.model import Array, Network

_LEAST_DECAY, _DECAY_MARGIN = 0.5, 0.9
_TIME_CONSTANTS, _DENSE_TICKS, _STRIDES = 25, 64, 16
_LEAST_COLUMNS = 384
_LARGEST = 1e30


class Envelope:
    """|Φ(k)| ≤ peaks · decay^k, entry by entry, for k ticks of error dynamics from a cycle's start.

    Beyond the first ticks, Φ is sampled at strides of a sixteenth of k.
    """

    def __init__(self, network: Network) -> None:
        cycle, n = network.cycle, len(network.A)
        self.decay = max(network.observer_radius**_DECAY_MARGIN, _LEAST_DECAY)
        horizon = _TIME_CONSTANTS / -math.log(self.decay) + n
        self.peaks, power, ticks = np.eye(n), np.eye(n), 0
        while ticks < _DENSE_TICKS + len(cycle) or ticks % len(cycle):
            ticks += 1
            power = cycle[ticks % len(cycle)].error_dynamics @ power / self.decay
            self.peaks = np.maximum(self.peaks, np.abs(power))
        if ticks < horizon:
            stride, length = network.error_dynamics / self.decay ** len(cycle), len(cycle)
        while ticks < horizon:
            while 2 * length * _STRIDES <= ticks:
                stride, length = stride @ stride, 2 * length
            power, ticks = stride @ power, ticks + length
            self.peaks = np.maximum(self.peaks, np.abs(power))


class Remainder:
    """`future` bounds each state of it from now on, provided that no fault lasts."""

    def __init__(self, envelope: Envelope, negligible: Array) -> None:
        self._envelope, self._negligible = envelope, negligible
        self._most_columns = max(_LEAST_COLUMNS, 3 * len(negligible))
        self._columns: Array | None = None
        self.future: Array | None = None  # None: not known yet, or there is no remainder

    def __bool__(self) -> bool:
        return self._columns is not None

    def add(self, columns: Array) -> None:
        if not columns.any():
            return
        columns = columns if self._columns is None else np.hstack([self._columns, columns])
        if columns.shape[1] > self._most_columns:
            columns = np.diag(np.abs(columns).sum(axis=1))
        self._columns, self.future = columns.clip(-_LARGEST, _LARGEST), None

    def absorb(self, other: "Remainder") -> None:
        if other._columns is not None:
            self.add(other._columns)

    def advance(self, dynamics: Array, nominal: bool) -> None:
        """`nominal`: no reading is missing, so the envelope holds."""
        if self._columns is None:
            return
        self._columns = dynamics @ self._columns
        if not nominal:
            self._columns, self.future = self._columns.clip(-_LARGEST, _LARGEST), None
        elif self.future is not None:
            self.future = self.future * self._envelope.decay

    def look_ahead(self) -> None:
        """At a cycle's start."""
        if self._columns is None:
            return
        future = self._envelope.peaks @ np.abs(self._columns).sum(axis=1)
        self.future = future if self.future is None else np.minimum(future, self.future)
        if (self.future <= self._negligible).all():
            self._columns = self.future = None

    def share_of(self, slack: Array) -> float:
        """The largest part of `slack` that it can take up."""
        if self.future is None:
            return math.inf if self else 0.0
        return float(((self.future - self._negligible) / (slack + 1e-200)).max(initial=0.0))
