"""Discretization and the centralized designs. A ValueError's text is meant for the user.

scipy is imported where it is used, as it is slow to load and many networks need none of it.
"""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from ebse_can.network.model import Array
from ebse_can.network.placement import fixed_noise, place, place_feedback

_RANK_TOLERANCE = 1e-10
STABLE_BELOW = 1 - 1e-9
REPRODUCIBLE_TO = 1e-7  # of a gain's largest entry
_ROUNDING, _ROUNDING_TRIALS = 1e-15, 2
_NOISE_ABOVE, _NOISE_BELOW = 1e-3, 1e-9  # a row's doubt over its size; its size over the largest
_NEWTON_STEPS = 3

_Design: TypeAlias = Callable[[Array, Array], Array]
_Solver: TypeAlias = Callable[[Array, Array, Array, Array], Array]


def spectral_radius(matrix: Array) -> float:
    if not np.isfinite(matrix).all():
        return float("inf")
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def zero_order_hold(A: Array, B: Array, period_s: float) -> tuple[Array, Array]:
    from scipy.linalg import expm

    n, q = B.shape
    with np.errstate(all="ignore"):
        both = expm(np.block([[A, B], [np.zeros((q, n + q))]]) * period_s)
    return np.array(both[:n, :n], dtype=float), np.array(both[:n, n:], dtype=float)


def unreachable_modes(A: Array, B: Array) -> list[complex]:
    """The modes of A that do not decay and that B cannot move (the Hautus test)."""
    norms = np.linalg.norm(B, axis=0)
    columns = B[:, norms > 0] / norms[norms > 0]
    modes = []
    for mode in np.unique(np.linalg.eigvals(A).round(12)):
        if abs(mode) >= STABLE_BELOW:
            pencil = np.hstack([A - mode * np.eye(len(A)), columns])
            if np.linalg.svd(pencil, compute_uv=False)[-1] < _RANK_TOLERANCE:
                modes.append(complex(mode))
    return modes


def riccati(A: Array, B: Array, Q: Array, R: Array) -> Array:
    from scipy.linalg import solve_discrete_are

    if not Q.any() and spectral_radius(A) < STABLE_BELOW:
        return np.zeros_like(A)  # the solver would give its rounding
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            solution = solve_discrete_are(A, B, (Q + Q.T) / 2, (R + R.T) / 2)
    except ValueError:  # LinAlgError is one
        raise ValueError(
            "the Riccati equation has no stable solution. "
            "Give every state that does not decay by itself a positive entry in Q."
        ) from None
    return np.asarray(solution, dtype=float)


def _polished_riccati(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """With Newton's steps, which win back the digits that the solver loses on a stiff problem."""
    P = riccati(A, B, Q, R)
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
            P = _steady_covariance((A - B @ K).T, (Q + Q.T) / 2 + K.T @ R @ K)
    return P


def kalman_gain(A: Array, C: Array, Q: Array, R: Array) -> Array:
    """The current-estimate gain P Cᵀ (C P Cᵀ + R)⁻¹."""

    def design(solver: _Solver, A: Array, C: Array) -> Array:
        P = solver(A.T, C.T, Q, R)
        return np.asarray(np.linalg.solve(C @ P @ C.T + R, C @ P).T, dtype=float)

    designs = [partial(design, solver) for solver in (riccati, _polished_riccati)]
    return _reproducible(designs, A, C, "kalman", "L")


def lqr_gain(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """The discrete LQR gain, with u = F x."""

    def design(solver: _Solver, A: Array, B: Array) -> Array:
        P = solver(A, B, Q, R)
        return np.asarray(-np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A), dtype=float)

    designs = [partial(design, solver) for solver in (riccati, _polished_riccati)]
    return _reproducible(designs, A, B, "lqr", "F")


def pole_gain(A: Array, C: Array, poles: list[complex]) -> Array:
    """An L that gives (I - LC)A these discrete poles, and the same one on every processor."""
    return _reproducible([partial(place, poles=poles)], A, C, "poles", "L")


def feedback_gain(A: Array, B: Array, poles: list[complex]) -> Array:
    """The same for an F and A + BF."""
    return _reproducible([partial(place_feedback, poles=poles)], A, B, "poles", "F")


def _reproducible(
    designs: Sequence[_Design], A: Array, other: Array, key: str, letter: str
) -> Array:
    """Every board designs for itself, so refuse a gain that other rounding would move.

    `designs` are ways to one and the same gain, and `other` is B or C.
    """
    gain = designs[0](A, other)
    loop = A + other @ gain if letter == "F" else A - gain @ other @ A
    if spectral_radius(loop) >= STABLE_BELOW:
        return gain  # it is refused as unstable, which is the better news
    for design in designs:
        with contextlib.suppress(ValueError):
            found = gain if design is designs[0] else design(A, other)
            doubt, size = _rounding_error(design, A, other, found), np.abs(found).max(axis=1)
            if doubt.max() <= REPRODUCIBLE_TO * size.max():
                # A row of mere rounding would size that state's budgets, differently on each board.
                found[(doubt > _NOISE_ABOVE * size) & (size < _NOISE_BELOW * size.max())] = 0
                return found
    rows = "".join(f"  {row},\n" for row in gain.tolist())
    raise ValueError(
        "this design is so ill-conditioned that another processor would compute other gains from "
        f"it. Choose a milder one, or write these gains in place of `{key}`, in the file of every "
        f"board:\n{letter} = [\n{rows}]"
    )


def _rounding_error(design: _Design, A: Array, other: Array, gain: Array) -> Array:
    """How far each row of the gain moves when the matrices differ in their last bits."""
    trials = [
        design(*(M * (1 + _ROUNDING * fixed_noise(M.shape, seed)) for M in (A, other)))
        for seed in range(_ROUNDING_TRIALS)
    ]
    return np.asarray(np.abs(np.array(trials) - gain).max(axis=(0, 2)), dtype=float)


def _steady_covariance(dynamics: Array, added: Array) -> Array:
    covariance, power = added, dynamics
    for _ in range(40):  # each pass doubles the number of terms summed
        covariance = covariance + power @ covariance @ power.T
        power = power @ power
        if np.abs(power).max() < 1e-9:
            break
    return covariance


def influence(dynamics: Array, gain: Array) -> Array:
    """Each state's standard deviation when unit white noise enters through `gain`."""
    return np.sqrt(np.maximum(np.diag(_steady_covariance(dynamics, gain @ gain.T)), 0))
