"""Discretization and the centralized designs. A ValueError's text is meant for the user.

scipy is imported where it is used, as a running daemon does without it.
"""

import warnings

import numpy as np

from ebse_can.network.model import Array

_RANK_TOLERANCE = 1e-10
STABLE_BELOW = 1 - 1e-9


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


def _riccati(A: Array, B: Array, Q: Array, R: Array) -> Array:
    from scipy.linalg import solve_discrete_are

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


def kalman_gain(A: Array, C: Array, Q: Array, R: Array) -> Array:
    """The current-estimate gain P Cᵀ (C P Cᵀ + R)⁻¹."""
    P = _riccati(A.T, C.T, Q, R)
    return np.asarray(np.linalg.solve(C @ P @ C.T + R, C @ P).T, dtype=float)


def lqr_gain(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """The discrete LQR gain, with u = F x."""
    P = _riccati(A, B, Q, R)
    return np.asarray(-np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A), dtype=float)


def pole_gain(A: Array, C: Array, poles: list[complex]) -> Array:
    """The L that gives (I - LC)A these discrete poles."""
    from scipy.signal import place_poles

    # Redundant sensors make CA rank-deficient, which the placement cannot take.
    left, sizes, right = np.linalg.svd(C @ A, full_matrices=False)
    rank = int((sizes > _RANK_TOLERANCE * sizes[0]).sum())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            placed = place_poles(A.T, right[:rank].T, np.array(poles))
    except ValueError:
        raise ValueError(
            "these poles cannot be placed. Give complex poles in conjugate pairs, "
            "move repeated ones a little apart, or use observer.kalman."
        ) from None
    L = np.asarray(placed.gain_matrix.T / sizes[:rank] @ left[:, :rank].T, dtype=float)
    reached = np.linalg.eigvals(A - L @ C @ A)
    if max(np.abs(reached - pole).min() for pole in poles) > 1e-4:
        raise ValueError(
            "these poles cannot be placed, as the outputs do not show every state. "
            "Use observer.kalman."
        )
    return L


def influence(dynamics: Array, gain: Array) -> Array:
    """Each state's standard deviation when unit white noise enters through `gain`."""
    covariance, power = gain @ gain.T, dynamics
    for _ in range(40):  # each pass doubles the number of terms summed
        covariance = covariance + power @ covariance @ power.T
        power = power @ power
        if np.abs(power).max() < 1e-9:
            break
    return np.sqrt(np.maximum(np.diag(covariance), 0))
