"""Linear models with an offset, and fast ways to run them over a whole recording.

Signals are arrays with a row per channel and a column per tick.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import schur
from scipy.signal import lfilter

from ebse_can.network.gains import spectral_radius
from ebse_can.network.model import Array

TINY = 1e-60  # added to what is filtered: a response that decays to subnormal numbers is slow


@dataclass(frozen=True)
class Model:
    """x(k+1) = A x(k) + B u(k) and y(k) = C x(k) + offset, from x(0) = x0."""

    A: Array
    B: Array
    C: Array
    offset: Array
    x0: Array

    @property
    def order(self) -> int:
        return len(self.A)

    @property
    def radius(self) -> float:
        return spectral_radius(self.A)

    def states(self, u: Array) -> Array:
        return propagate(self.A, self.B @ u, self.x0)

    def outputs(self, states: Array) -> Array:
        return self.C @ states + self.offset[:, None]

    def simulate(self, u: Array) -> Array:
        with np.errstate(all="ignore"):  # an unstable model may overflow
            return self.outputs(self.states(u))

    def equilibrium(self, u: Array) -> Array:
        """The state at which a constant input holds the model."""
        return np.asarray(np.linalg.solve(np.eye(self.order) - self.A, self.B @ u), dtype=float)

    def transformed(self, T: Array) -> "Model":
        """The same model with the state T x."""
        back = np.linalg.inv(T)
        return replace(self, A=T @ self.A @ back, B=T @ self.B, C=self.C @ back, x0=T @ self.x0)


def propagate(A: Array, drive: Array, x0: Array) -> Array:
    """The states of x(k+1) = A x(k) + drive(k). In Schur form, each is one scalar filter."""
    T, Z = schur(A, output="complex")
    x = Z.conj().T @ np.hstack([x0[:, None], drive[:, :-1]]) + TINY
    for i in reversed(range(len(A))):
        x[i, 1:] += T[i, i + 1 :] @ x[i + 1 :, :-1]
        x[i] = lfilter([1.0], [1.0, -T[i, i]], x[i])
    return np.ascontiguousarray((Z @ x).real)


def slowest_pole(ticks: int) -> float:
    """Over so many ticks, this pole cannot be told from an integrator."""
    return 1 - max(0.01 / ticks, 1e-6)


def pulled_inside(A: Array, radius: float) -> Array:
    """A with each pole that lies beyond `radius` moved onto it."""
    if spectral_radius(A) <= radius:
        return A
    T, Z = schur(A, output="real")
    start = 0
    while start < len(A):
        pair = start + 1 < len(A) and T[start + 1, start] != 0
        block = slice(start, start + 1 + pair)
        T[block, block] *= radius / max(radius, spectral_radius(T[block, block]))
        start = block.stop
    return np.asarray(Z @ T @ Z.T, dtype=float)


def accumulated(A: Array, each_tick: Array) -> Array:
    """The sum of A^k each_tick (A^k)ᵀ, for a stable A."""
    for _ in range(30):
        each_tick, A = each_tick + A @ each_tick @ A.T, A @ A
        if np.abs(A).max() < 1e-8:
            break
    return each_tick


def truncated(model: Model, states: Array, weights: Array, order: int) -> Model:
    """The directions of the state that moved most and show most in the weighted outputs."""
    sizes, vectors = np.linalg.eigh(states @ states.T)
    moved = vectors * np.sqrt(np.maximum(sizes, 1e-14 * sizes[-1] + 1e-300))
    shown = moved.T @ accumulated(model.A.T, model.C.T * weights @ model.C) @ moved
    kept = np.linalg.eigh(shown)[1][:, -order:]
    into, back = kept.T @ np.linalg.inv(moved), moved @ kept
    return Model(
        into @ model.A @ back, into @ model.B, model.C @ back, model.offset, into @ model.x0
    )


def lagged(signals: Array, lags: range, ticks: NDArray[np.int_]) -> Array:
    """The signals at each lag before these ticks, stacked."""
    return np.vstack([signals[:, ticks - lag] for lag in lags])


def regress(targets: Array, regressors: Array) -> Array:
    """The least-squares M in targets = M regressors. Dependent regressors share their part."""
    gram = regressors @ regressors.T
    gram += np.diag(1e-11 * np.diag(gram) + 1e-30)
    return np.asarray(np.linalg.solve(gram, regressors @ targets.T).T, dtype=float)
