"""First guesses by subspace identification: canonical variate analysis, after Larimore."""

import numpy as np

from ebse_can.fit.linear import Model, lagged, regress
from ebse_can.network.model import Array

_HORIZON = 20
_MOST_PAST_VALUES = 160
_MOST_WINDOWS = 20_000
_WINDOWS_PER_VALUE = 3


class Subspace:
    """The combinations of the past that say most about the future, best first.

    With a `stride`, the signals are averaged over that many ticks. That brings out dynamics that
    are too slow to show through the noise within the horizon.
    """

    def __init__(self, y: Array, u: Array, highest_order: int, stride: int = 1) -> None:
        y, u = _averaged(y, stride), _averaged(u, stride)
        both, length = np.vstack([u, y]), y.shape[1]
        affordable = length // (_WINDOWS_PER_VALUE * (len(both) + len(u)) + 2)
        horizon = min(_HORIZON, _MOST_PAST_VALUES // len(both), affordable)
        horizon = max(horizon, -(-highest_order // len(y)) + 1)
        ticks = np.arange(horizon, length - horizon)
        if len(ticks) > _MOST_WINDOWS:  # at random, as every nth could lock on to a period
            ticks = np.sort(np.random.default_rng(0).choice(ticks, _MOST_WINDOWS, replace=False))
        behind, ahead = range(1, horizon + 1), range(0, -horizon, -1)
        past = _centered(lagged(both, behind, ticks))
        future, coming = _centered(lagged(y, ahead, ticks)), _centered(lagged(u, ahead, ticks))
        # What the coming inputs explain is no part of the state.
        free_past = past - regress(past, coming) @ coming
        future -= regress(future, coming) @ coming
        whiten = _whitener(free_past)
        correlation = _whitener(future) @ (future @ free_past.T) @ whiten.T
        directions = np.linalg.svd(correlation, full_matrices=False)[2][:highest_order] @ whiten
        self._now = directions @ past
        self._next = directions @ _centered(lagged(both, behind, ticks + 1))
        self._y, self._u, self._stride = _centered(y[:, ticks]), _centered(u[:, ticks]), stride

    def plant(self, order: int) -> Model:
        """A and C, at the recording's own rate. The rest is left for least squares to find."""
        return self._model(order, self._u)

    def predictor(self, order: int) -> Model:
        """The same for the one-step predictor, whose inputs are u and y."""
        return self._model(order, np.vstack([self._u, self._y]))

    def _model(self, order: int, drive: Array) -> Model:
        x = self._now[:order]
        A = regress(self._next[:order], np.vstack([x, drive]))[:, :order]
        if self._stride > 1:
            poles, vectors = np.linalg.eig(A)
            poles = np.where(poles.imag == 0, np.abs(poles), poles).astype(complex)
            A = (vectors * poles ** (1 / self._stride) @ np.linalg.pinv(vectors)).real
        B, offset = np.zeros((order, len(drive))), np.zeros(len(self._y))
        return Model(A, B, regress(self._y, x), offset, np.zeros(order))


def _averaged(signals: Array, stride: int) -> Array:
    blocks = signals.shape[1] // stride
    return np.asarray(signals[:, : blocks * stride].reshape(-1, blocks, stride).mean(axis=2))


def _centered(signals: Array) -> Array:
    return np.asarray(signals - signals.mean(axis=1, keepdims=True))


def _whitener(signals: Array) -> Array:
    sizes, vectors = np.linalg.eigh(signals @ signals.T)
    return np.asarray((vectors / np.sqrt(np.abs(sizes) + 1e-10 * sizes[-1] + 1e-30)).T)
