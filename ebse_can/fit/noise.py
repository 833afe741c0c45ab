"""The covariances Q and R under which the Kalman filter's innovations are most likely."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.optimize import minimize

from ebse_can.fit.data import Data
from ebse_can.fit.linear import Model, accumulated, propagate, pulled_inside
from ebse_can.fit.refine import LEAST_VARIANCE
from ebse_can.network.gains import STABLE_BELOW, spectral_radius
from ebse_can.network.model import Array

_MOST_TICKS = 10_000
_MOST_STEPS = 80
_FIRST_SHARES = (1e-4, 1e-2, 1.0)
_LEAST_DISTURBANCE = 0.1  # as a share of the smallest error variance, once it has built up
_LEAST_SENSOR_SHARE = 1e-3
_FAILED = 1e6


@dataclass(frozen=True)
class Noise:
    """Covariances per tick. `R` is the diagonal."""

    Q: Array
    R: Array


@dataclass(frozen=True)
class Filtered:
    """The Kalman filter's prediction of each tick's state, and its innovations."""

    states: Array
    innovations: Array


def _steady_state(model: Model, noise: Noise) -> tuple[Array, Array]:
    """The predictor's gain A L, and the covariance of the innovations."""
    P = solve_discrete_are(model.A.T, model.C.T, noise.Q, np.diag(noise.R))
    covariance = model.C @ P @ model.C.T + np.diag(noise.R)
    return np.asarray(np.linalg.solve(covariance, model.C @ P @ model.A.T).T, float), covariance


def _predicted(model: Model, K: Array, y: Array, u: Array) -> Array:
    drive = model.B @ u + K @ (y - model.offset[:, None])
    return propagate(model.A - K @ model.C, drive, model.x0)


def kalman_filtered(model: Model, noise: Noise, data: Data) -> Filtered:
    """As the agents run it: a missing output has the innovation 0."""
    K = _steady_state(model, noise)[0]
    if data.measured.all():
        states = _predicted(model, K, data.y, data.u)
    else:
        states, x = np.empty((model.order, data.ticks)), model.x0
        ticks = zip(data.y.T - model.offset, data.measured.T, data.u.T @ model.B.T, strict=True)
        for tick, (y, measured, push) in enumerate(ticks):
            states[:, tick] = x = x.clip(-1e9, 1e9)  # long gaps can let it run away
            x = model.A @ x + push + K @ ((y - model.C @ x) * measured)
    return Filtered(states, (data.y - model.outputs(states)) * data.measured)


def built_up(model: Model, Q: Array, ticks: int) -> Array:
    """The variance that this process noise gives each output within about so many ticks."""
    A = pulled_inside(model.A, 1 - 1 / ticks)
    return np.asarray(np.diag(model.C @ accumulated(A, Q) @ model.C.T) + 1e-300)


def observed_basis(model: Model, ticks: int) -> Array:
    """The T for which every direction of the state T x shows equally in the outputs."""
    A = pulled_inside(model.A, 1 - 1 / ticks)
    gramian = accumulated(A.T, model.C.T @ model.C)
    units = np.sqrt(np.diag(gramian) + 1e-12 * np.trace(gramian) + 1e-300)
    sizes, vectors = np.linalg.eigh(gramian / units / units[:, None])
    return np.asarray((vectors * np.sqrt(np.maximum(sizes, 1e-8))).T * units)


def estimate_noise(model: Model, data: Data, variances: Array) -> Noise:
    """`variances` are a first guess at the innovations'. `data` has its gaps filled causally.

    Q has a floor. With none, a recording without disturbances would give an observer that
    ignores its sensors, and no frame could bring it back.
    """
    ticks, n = min(data.ticks, _MOST_TICKS), model.order
    y, u, measured = data.y[:, :ticks], data.u[:, :ticks], data.measured[:, :ticks]
    unit = np.eye(n) * variances.min()
    floor = unit * _LEAST_DISTURBANCE * (variances / built_up(model, unit, ticks)).min()
    lower, size = np.tril_indices(n), np.sqrt(np.exp(np.log(variances).mean()))
    scatter = np.sqrt(ticks / np.maximum(measured.sum(axis=1), 1))[:, None] * measured

    def unpack(values: Array) -> tuple[Array, Noise]:
        root = np.zeros((n, n))
        root[lower] = size * values[: -len(y)]
        return root, Noise(root @ root.T + floor, variances * np.exp(values[-len(y) :]))

    def cost(values: Array) -> tuple[float, Array]:
        """The negative log-likelihood per tick. Its gradient takes one pass backwards."""
        root, noise = unpack(values)
        try:
            K, covariance = _steady_state(model, noise)
        except ValueError:
            return _FAILED, 0 * values
        F, weight = model.A - K @ model.C, np.asarray(np.linalg.inv(covariance), float)
        if spectral_radius(F) >= STABLE_BELOW:
            return _FAILED, 0 * values
        innovations = y - model.outputs(_predicted(model, K, y, u))
        errors = innovations * scatter
        weighted = weight @ errors
        pull = propagate(F.T, model.C.T @ (weighted * scatter)[:, ::-1], np.zeros(n))[:, ::-1]
        by_gain = -2 * pull @ innovations.T / ticks
        by_covariance = weight - weighted @ weighted.T / ticks
        by_Q, by_R = _through_riccati(model, K, F, weight, by_gain, by_covariance)
        gradient = np.r_[2 * size * (by_Q @ root)[lower], by_R * noise.R]
        return float(np.linalg.slogdet(covariance)[1] + (errors * weighted).sum() / ticks), gradient

    starts = [np.r_[np.sqrt(share) * np.eye(n)[lower], np.zeros(len(y))] for share in _FIRST_SHARES]
    least = np.log(np.maximum(_LEAST_SENSOR_SHARE, LEAST_VARIANCE / variances))
    bounds = [(-1e4, 1e4)] * len(lower[0]) + [(float(each), 12.0) for each in least]
    start = min(starts, key=lambda values: cost(values)[0])
    options: Any = {"maxfun": _MOST_STEPS, "ftol": 1e-6}
    best = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return unpack(best.x)[1]


def _through_riccati(
    model: Model, K: Array, F: Array, weight: Array, by_gain: Array, by_covariance: Array
) -> tuple[Array, Array]:
    """Carry a gradient by the gain and the innovations' covariance back to Q and R's diagonal."""
    C, share = model.C, by_gain @ weight
    by_P = F.T @ share @ C + C.T @ by_covariance @ C
    by_Q = accumulated(F.T, (by_P + by_P.T) / 2)
    return by_Q, np.diag(by_covariance - K.T @ share + K.T @ by_Q @ K)
