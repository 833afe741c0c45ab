"""Pole placement that gives every processor the same gain.

With several outputs, many gains give the same poles, and scipy's choice among them can hang on a
last bit. So scipy places only where it has nothing to choose, and `_by_projection` does the rest.
"""

import contextlib
import hashlib
import math
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ebse_can.network.model import Array

_RANK_TOLERANCE = 1e-10
_POLE_TOLERANCE, _POLYNOMIAL_TOLERANCE = 1e-4, 1e-7
_SPREAD = 0.1 * math.sqrt(2)  # irrational, so that a moved pole meets no other
_SWEEPS = 12  # boards must agree on it, so it is part of the protocol


def place(A: Array, C: Array, poles: Sequence[complex]) -> Array:
    """An L that gives (I - LC)A these discrete poles. A ValueError's text is meant for the user."""
    return _place(A, C @ A, poles, "the outputs do not show every state. Use observer.kalman.")


def place_feedback(A: Array, B: Array, poles: Sequence[complex]) -> Array:
    """The same for an F and A + BF."""
    return -_place(A.T, B.T, poles, "the inputs do not move every state. Use controller.lqr.").T


def _place(A: Array, H: Array, poles: Sequence[complex], cause: str) -> Array:
    """A K that gives A - K H these poles."""
    counts = Counter(poles)
    if any(counts[pole.conjugate()] != count for pole, count in counts.items()):
        raise ValueError("these poles cannot be placed. Give complex poles in conjugate pairs.")
    # Redundant sensors make H rank-deficient, which no method can take.
    left, sizes, right = np.linalg.svd(H, full_matrices=False)
    rank = int((sizes > _RANK_TOLERANCE * sizes[0]).sum())
    # At rank 1 there is one gain. At full rank, one makes A - K H block diagonal.
    method = _by_scipy if rank in (1, len(A)) else _by_projection

    def gain_for(some: Sequence[complex]) -> Array:
        return np.asarray(method(A, right[:rank], some) / sizes[:rank] @ left[:, :rank].T, float)

    with contextlib.suppress(ValueError), warnings.catch_warnings():  # LinAlgError is a ValueError
        warnings.simplefilter("ignore")
        if max(counts.values()) > rank > 0:  # too many copies of a pole for those methods
            K = gain_for(_moved_apart(poles)) if rank > 1 else np.zeros(H.T.shape)
            return K + _by_ackermann(A - K @ H, H, poles)
        reached = np.linalg.eigvals(A - (K := gain_for(poles)) @ H)
        if max(np.abs(reached - pole).min() for pole in poles) <= _POLE_TOLERANCE:
            return K
    raise ValueError(f"these poles cannot be placed, as {cause}")


def _moved_apart(poles: Sequence[complex]) -> list[complex]:
    """Each further copy of a pole is made a little faster."""
    return [p - (1 - p) * _SPREAD * poles[:i].count(p) for i, p in enumerate(poles)]


def _by_ackermann(A: Array, H: Array, poles: Sequence[complex]) -> Array:
    """Through one fixed mixture of the rows of H, which shows every mode that H does if
    its rank is 1, or A's poles all differ.

    It works on (A - I) / scale, whose powers differ far more than those of a quickly sampled A.
    """
    n, norms = len(A), np.linalg.norm(H, axis=1)
    mixture = (2 + fixed_noise((len(H),), 2)) / np.where(norms > 0, norms, np.inf)
    scale = max(abs(pole - 1) for pole in poles) or 1.0
    shifted, wanted = (A - np.eye(n)) / scale, np.poly((np.array(poles) - 1) / scale).real
    powers = [np.linalg.matrix_power(shifted, k) for k in range(n + 1)]
    observability = np.array([mixture @ H @ power for power in powers[:n]])
    polynomial = sum(c * power for c, power in zip(wanted, powers[::-1], strict=True))
    gain = np.outer(polynomial @ np.linalg.solve(observability, np.eye(n)[-1]), mixture)
    # A repeated pole is too sensitive to be checked itself, but its polynomial is not.
    if np.abs(np.poly(shifted - gain @ H) - wanted).max() > _POLYNOMIAL_TOLERANCE * wanted.max():
        raise ValueError("the poles were missed")
    return np.asarray(scale * gain, dtype=float)


def fixed_noise(shape: tuple[int, ...], seed: int) -> Array:
    """Numbers in [-1, 1) that, unlike a generator's, no release of numpy may change."""
    words = hashlib.shake_128(bytes([seed])).digest(4 * math.prod(shape))
    return np.asarray(np.frombuffer(words, dtype="<i4").reshape(shape) / 2.0**31, dtype=float)


def _by_scipy(A: Array, H: Array, poles: Sequence[complex]) -> Array:
    from scipy.signal import place_poles  # noqa: PLC0415 (slow to load)

    return np.asarray(place_poles(A.T, H.T, np.array(poles)).gain_matrix.T, dtype=float)


def _by_projection(A: Array, H: Array, poles: Sequence[complex]) -> Array:
    """A K that gives A - K H these poles, for H with orthonormal rows.

    Each left eigenvector in turn is moved as far from the others as its pole allows, which is
    method 0 of Kautsky, Nichols and Van Dooren (1985). The start and the number of sweeps are
    fixed, and no step depends on the choice of a basis or a sign. So nothing branches on a
    computed number, and K is a smooth function of A and H.
    """
    n, rank = H.shape[1], len(H)
    unseen = np.linalg.svd(H)[2][rank:]
    starts = fixed_noise((n, n), 0) + 1j * fixed_noise((n, n), 1)
    X, values = np.empty((n, n), dtype=complex), list[complex]()
    spaces: list[tuple[slice, NDArray[Any]]] = []  # the columns of X, and where they may lie
    for pole in (each for each in poles if each.imag >= 0):
        start, first = starts[len(values)], len(values)
        shifted = A.T - (pole if pole.imag else pole.real) * np.eye(n)
        basis = np.linalg.qr((unseen @ shifted).conj().T, "complete")[0][:, n - rank :]
        values += [pole, pole.conjugate()] if pole.imag else [pole]
        spaces.append((columns := slice(first, len(values)), basis))
        X[:, columns] = _columns(basis, basis.conj().T @ (start if pole.imag else start.real))
    for _ in range(_SWEEPS):
        inverse = np.linalg.inv(X)
        for columns, basis in spaces:
            X[:, columns] = new = _columns(basis, _widest(inverse[columns] @ basis))
            # The inverse follows by Woodbury's identity.
            moved = inverse @ new
            rows = np.linalg.solve(moved[columns], inverse[columns])
            inverse -= moved @ rows
            inverse[columns] = rows
    placed = np.linalg.solve(X.T, (X * values).T).real
    return np.asarray((A - placed) @ H.T, dtype=float)


def _widest(rows: NDArray[Any]) -> NDArray[Any]:
    """The coordinates that make |det X| largest, given these columns' rows of its inverse."""
    if len(rows) == 1:
        return np.asarray(rows[0].real)
    # A conjugate pair scales it by |rows[0] x|² - |rows[1] x|², which has one positive direction.
    form = np.outer(rows[0].conj(), rows[0]) - np.outer(rows[1].conj(), rows[1])
    return np.asarray(np.linalg.eigh(form)[1][:, -1])


def _columns(basis: NDArray[Any], coordinates: NDArray[Any]) -> NDArray[Any]:
    """A unit eigenvector, and beside it its conjugate if it is complex."""
    vector = basis @ coordinates / np.linalg.norm(coordinates)
    return np.column_stack([vector, vector.conj()] if np.iscomplexobj(basis) else [vector])
