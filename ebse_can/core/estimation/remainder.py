"""The *remainder*: what faults have added to the distance, beyond what the triggers account for.

It is held as a zonotope: any sum of some columns, each times a number from -1 to 1. Columns that
are too many to carry go into an ellipsoid around them. Both move with the observer's error
dynamics. docs/method.md says how it decides when the guarantee is back.
"""

import math

import numpy as np

from ebse_can.network.model import Array, Network

_LEAST_DECAY, _DECAY_MARGIN = 0.5, 0.9
_TIME_CONSTANTS, _DENSE_TICKS, _STRIDES, _WARNING_TICKS = 25, 64, 16, 4
_LEAST_COLUMNS, _MOST_COLUMNS, _MOST_MULTIPLICATIONS = 16, 384, 200_000  # of one step
_MOST_FIRST_ENTRIES = 1500
_LARGEST, _TINY = 1e30, 1e-60


class Envelope:
    """|Φ(k)| ≤ peaks · decay^k, entry by entry, for k ticks of error dynamics from a cycle's start.

    Beyond the first ticks, Φ is sampled at strides of a sixteenth of k. `first_steps` is Φ(k)
    itself, for the cycle and a few ticks more: long enough to tell the others of a change. It is
    None where that would be too much to work with.
    """

    def __init__(self, network: Network) -> None:
        cycle, n = network.cycle, len(network.A)
        self.decay = max(network.observer_radius**_DECAY_MARGIN, _LEAST_DECAY)
        horizon = _TIME_CONSTANTS / -math.log(self.decay) + n
        self.peaks, power, ticks = np.eye(n), np.eye(n), 0
        first, count = [np.eye(n)], len(cycle) + _WARNING_TICKS
        affordable = count * n**2 <= _MOST_FIRST_ENTRIES
        while ticks < _DENSE_TICKS + len(cycle) or ticks % len(cycle):
            ticks += 1
            power = cycle[ticks % len(cycle)].error_dynamics @ power / self.decay
            self.peaks = np.maximum(self.peaks, np.abs(power))
            if affordable and ticks < count:
                first.append(power * self.decay**ticks)
        self.first_steps = np.array(first) if affordable else None
        if ticks < horizon:
            stride, length = network.error_dynamics / self.decay ** len(cycle), len(cycle)
        while ticks < horizon:
            while 2 * length * _STRIDES <= ticks:
                stride, length = stride @ stride, 2 * length
            power, ticks = stride @ power, ticks + length
            self.peaks = np.maximum(self.peaks, np.abs(power))


class Remainder:
    """The sum of a box, a zonotope and an ellipsoid {P^½ v: ‖v‖ ≤ 1}. Any of them may be absent.

    `future` bounds each state of it from now on, provided that no fault lasts.
    """

    def __init__(self, envelope: Envelope, negligible: Array) -> None:
        self._envelope, self._negligible = envelope, negligible
        affordable = _MOST_MULTIPLICATIONS // len(negligible) ** 2
        self._most_columns = min(max(affordable, _LEAST_COLUMNS), _MOST_COLUMNS)
        self._box: Array | None = None
        self._columns: Array | None = None
        self._P: Array | None = None
        self.future: Array | None = None  # None: not known yet, or there is no remainder
        self._soon: Array | None = None  # the same, for the next few ticks

    def __bool__(self) -> bool:
        return not (self._box is None and self._columns is None and self._P is None)

    def extent(self) -> Array:
        """How far it reaches in each state."""
        extent = np.zeros(len(self._negligible)) if self._box is None else self._box
        if self._columns is not None:
            extent = extent + np.abs(self._columns).sum(axis=1)
        return extent if self._P is None else extent + _radii(self._P)

    def add_box(self, sizes: Array) -> None:
        if sizes.any():
            self._box, self.future = sizes if self._box is None else self._box + sizes, None

    def add(self, columns: Array) -> None:
        if columns.any():
            self._keep(columns.clip(-_LARGEST, _LARGEST))
            self.future = None

    def _keep(self, columns: Array) -> None:
        if self._columns is not None:
            columns = np.hstack([self._columns, columns])
        self._columns = columns
        if columns.shape[1] > self._most_columns:
            self._columns = None
            self._add_ellipsoid(_around_columns(columns))

    def _add_ellipsoid(self, P: Array) -> None:
        self._P = P if self._P is None else _around_both(self._P, P)

    def absorb(self, other: "Remainder") -> None:
        if other._box is not None:
            self.add_box(other._box)
        if other._columns is not None:
            self.add(other._columns)
        if other._P is not None:
            self._add_ellipsoid(other._P)
            self.future = None

    def advance(self, dynamics: Array, nominal: bool) -> None:
        """`nominal`: no reading is missing, so the envelope holds."""
        if self._P is not None:
            self._P = dynamics @ self._P @ dynamics.T
            if not nominal and (largest := self._P.diagonal().max()) > _LARGEST**2:
                self._P *= _LARGEST**2 / largest
        if self._columns is not None:
            self._columns = dynamics @ self._columns
            if not nominal:
                self._columns = self._columns.clip(-_LARGEST, _LARGEST)
        if self._box is not None:
            columns, self._box = dynamics * np.minimum(self._box, _LARGEST), None
            self._keep(columns)
        if self.future is not None:
            self.future = self.future * self._envelope.decay if nominal else None

    def look_ahead(self) -> None:
        """At a cycle's start."""
        if not self:
            return
        future, self._soon = self._envelope.peaks @ self.extent(), None
        self.future = future if self.future is None else np.minimum(future, self.future)
        if (self.future <= self._negligible).all():
            self._box = self._columns = self._P = self.future = None

    def look_closely(self) -> None:
        """After `look_ahead`: bound the next few ticks exactly, which is far tighter."""
        if (steps := self._envelope.first_steps) is None or not self:
            return
        reach = np.zeros(steps.shape[:2]) if self._box is None else np.abs(steps) @ self._box
        if self._columns is not None:
            reach += np.abs(steps @ self._columns).sum(axis=2)
        if self._P is not None:
            reach += np.sqrt(np.abs((steps @ self._P * steps).sum(axis=2)))
        self._soon = reach.max(axis=0)

    def share_of(self, slack: Array, soon: bool = False) -> float:
        """The largest part of `slack` that it can take up: ever, or `soon`."""
        if self.future is None:
            return math.inf if self else 0.0
        reach = self._soon if soon and self._soon is not None else self.future
        return float(((reach - self._negligible) / (slack + 1e-200)).max(initial=0.0))

    def shares_of(self, slacks: Array) -> Array:
        """The same for each row. `future` must be known."""
        reach = 0.0 if self.future is None else self.future - self._negligible
        shares: Array = (reach / (slacks + 1e-200)).max(axis=1, initial=0.0)
        return shares


# A sum of ellipsoids P_j lies within Σw · Σ P_j / w_j, for any weights w_j > 0. The weights here
# make its trace least, with each state in units of the sum's own reach.


def _radii(P: Array) -> Array:
    radii: Array = np.sqrt(np.abs(P.diagonal()))
    return radii


def _around_columns(columns: Array) -> Array:
    reach = np.abs(columns).sum(axis=1, keepdims=True) + _TINY
    weights = np.sqrt(np.square(columns / reach).sum(axis=0)) + _TINY
    scaled = columns * np.sqrt(weights.sum() / weights)
    P: Array = scaled @ scaled.T
    return P


def _around_both(P: Array, Q: Array) -> Array:
    radii = np.array([_radii(P), _radii(Q)])
    p, q = np.sqrt(np.square(radii / (radii.sum(axis=0) + _TINY)).sum(axis=1)) + _TINY
    both: Array = (p + q) / p * P + (p + q) / q * Q
    return both
