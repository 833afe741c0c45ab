"""A recording in standard units, with its gaps bridged."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ebse_can.fit.linear import lagged, regress
from ebse_can.network.model import Array

_PILOT_LAGS, _PILOT_ROUNDS = 8, 2
_LEAST_PAUSE_TICKS, _MOST_SETTLING_TICKS = 5, 200


@dataclass(frozen=True)
class Scale:
    """A value is `mean` + `spread` times its standardized form."""

    mean: Array
    spread: Array

    @classmethod
    def of(cls, signals: Array) -> "Scale":
        return cls(np.nanmean(signals, axis=1), np.nanstd(signals, axis=1))

    def standard(self, signals: Array) -> Array:
        return np.asarray(((signals.T - self.mean) / self.spread).T)

    def absolute(self, signals: Array) -> Array:
        return np.asarray((signals.T * self.spread + self.mean).T)


@dataclass(frozen=True)
class Data:
    """Outputs `y` and inputs `u`, with no NaN. Only outputs that were `measured` are fitted."""

    y: Array
    u: Array
    measured: NDArray[np.bool_]
    bridged: NDArray[np.bool_]  # the inputs that are a guess
    output_scale: Scale
    input_scale: Scale

    @property
    def ticks(self) -> int:
        return int(self.y.shape[1])

    def until(self, tick: int) -> "Data":
        measured = self.measured[:, :tick]
        y = _bridged(np.where(measured, self.y[:, :tick], np.nan))  # from no later sample
        return replace(
            self, y=y, u=self.u[:, :tick], measured=measured, bridged=self.bridged[:, :tick]
        )


def standardized(outputs: Array, inputs: Array) -> Data:
    """From absolute values, where NaN is a missing sample."""
    output_scale, input_scale = Scale.of(outputs), Scale.of(inputs)
    measured = ~np.isnan(outputs)
    if len(inputs):
        absent = np.isnan(np.vstack([outputs, inputs]))
        measured &= ~_after_pauses(np.asarray(absent.all(axis=0)))
    u = input_scale.standard(inputs)
    # An input that is mostly absent is logged when it changes, or at a slower rate.
    sparse = np.isnan(u).mean(axis=1) >= 0.5
    for i in np.flatnonzero(sparse):
        u[i] = _held(u[i])
    y = _bridged(output_scale.standard(outputs))
    return Data(y, _bridged(u), measured, np.isnan(u), output_scale, input_scale)


def causally_filled(data: Data) -> Data:
    """Fill the gaps of y from the past alone, as a bridge would tell a predictor the future."""
    lags = range(1, 1 + max(1, min(_PILOT_LAGS, data.ticks // (10 * (len(data.y) + len(data.u))))))
    ticks, p = np.arange(len(lags), data.ticks), len(data.y)
    if data.measured[:, ticks].all():
        return data
    both = np.vstack([data.y, data.u, np.ones(data.ticks)])
    low, high = data.y.min(axis=1), data.y.max(axis=1)
    for _ in range(_PILOT_ROUNDS):
        past, known = lagged(both, lags, ticks), data.measured[:, ticks]
        pilot = np.vstack([regress(both[i, ticks[k]], past[:, k]) for i, k in enumerate(known)])
        for tick in ticks[~known.all(axis=0)]:
            guess = pilot @ both[:, tick - len(lags) : tick].T[::-1].ravel()
            both[:p, tick] = np.where(data.measured[:, tick], both[:p, tick], guess.clip(low, high))
    return replace(data, y=both[:p])


def _neighbours(known: NDArray[np.bool_]) -> tuple[NDArray[np.int_], NDArray[np.int_]]:
    """For each tick, the last known one and the next. At the ends, they are the same."""
    places, ticks = np.flatnonzero(known), np.arange(len(known))
    before = np.searchsorted(places, ticks, side="right") - 1
    return places[before.clip(0)], places[np.searchsorted(places, ticks).clip(0, len(places) - 1)]


def _held(row: Array) -> Array:
    return row[_neighbours(~np.isnan(row))[0]]


def _bridged(signals: Array) -> Array:
    """Fill each gap with its expected value, were the signal a first-order process.

    That is a straight line for a slow signal and the mean for white noise, and biases neither.
    """
    filled = np.nan_to_num(signals)
    for row, gaps in zip(filled, np.isnan(signals), strict=True):
        if not gaps.any() or gaps.sum() > len(gaps) - 2:
            continue
        known, ticks = row[~gaps], np.flatnonzero(gaps)
        alike = 1 - np.mean(np.diff(known) ** 2) / (2 * known.var() + 1e-300)
        pole = float(np.clip(alike, 1e-6, 1 - 1e-6)) ** (len(known) / len(row))
        before, after = (each[gaps] for each in _neighbours(~gaps))
        a, b = pole ** np.abs(ticks - before), pole ** np.abs(after - ticks)
        b = np.where(before == after, 0, b)
        row[gaps] = (a * (1 - b**2) * row[before] + b * (1 - a**2) * row[after]) / (
            1 - (a * b) ** 2
        )
    return filled


def _after_pauses(paused: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The ticks that still show the unknown inputs of a pause in the recording."""
    starts, ends = np.flatnonzero(np.diff(np.r_[False, paused, False])).reshape(-1, 2).T
    unsettled = np.zeros_like(paused)
    for length, end in zip(ends - starts, ends, strict=True):
        if length >= _LEAST_PAUSE_TICKS:
            unsettled[end : end + min(length, _MOST_SETTLING_TICKS)] = True
    affordable = (unsettled & ~paused).sum() < 0.25 * (~paused).sum()
    return unsettled if affordable else np.zeros_like(paused)
