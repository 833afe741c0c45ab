"""Lemma 1: one P that shows differences between agents to decay, whichever groups send.

Those differences follow A + Σ U_m V_m over any subset of the terms. A solver proposes P, and
plain numpy decides whether it is a certificate.
"""

import contextlib
import warnings
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import product
from typing import Any

import numpy as np
import scipy.linalg

from ebse_can.network.gains import STABLE_BELOW, spectral_radius
from ebse_can.network.model import Array, Network

MOST_STATES = 40
_MOST_LMI_SIZE = 200
_MOST_EXACT_TERMS, _MOST_EXACT_WORK = 8, 60_000
_LEAST_MARGIN = 1e-10

Terms = list[tuple[Array, Array]]


@dataclass(frozen=True)
class Certificate:
    """`P` is None if there is none, and `reason` says how we know. With a disturbance d on each
    tick, no difference grows beyond `gain` · d."""

    P: Array | None
    reason: str
    gain: float | None = None


def switching_terms(network: Network) -> Terms:
    """Under the paper's rule, each group that sends. Under the budget rule, each predicted input
    that does not saturate."""
    if network.file.trigger.rule == "paper":
        groups = [list(g.channels) for agent in network.agents for g in agent.sensors]
        return [(-network.L[:, group], network.C[group] @ network.A) for group in groups]
    if network.F is None:
        return []
    return [(network.B[:, [i]], network.F[[i]]) for i in range(len(network.inputs))]


def find_certificate(network: Network) -> Certificate:
    A, terms, n = network.A, switching_terms(network), len(network.A)
    if len(network.cycle) > 1:
        return Certificate(None, "not sought, as some sensors are not read on every tick")
    if network.biases:
        return Certificate(None, "none can exist, as the biases do not decay by themselves")
    if spectral_radius(A) >= STABLE_BELOW:
        return Certificate(None, "none can exist, as the plant does not decay by itself")
    if any(spectral_radius(A + U @ V) >= STABLE_BELOW for U, V in terms):
        return Certificate(None, "none can exist, as one group on its own is destabilizing")
    # In coordinates in which A contracts, the solver's tolerances mean the same for every state.
    S = _coordinates(A)
    inverse = np.linalg.inv(S)
    A, terms = S @ A @ inverse, [(S @ U, V @ inverse) for U, V in terms]
    terms = [_balanced(U, V) for U, V in terms if U.any() and V.any()]
    exact = len(terms) <= _MOST_EXACT_TERMS and 2 ** len(terms) * n**3 <= _MOST_EXACT_WORK
    if not terms:
        P, margin = np.eye(n), margin_of_all_subsets(A, terms, np.eye(n))
    elif n > MOST_STATES or 2 * n + sum(len(V) for _, V in terms) > _MOST_LMI_SIZE:
        return Certificate(
            None, f"not sought, as the model is too large (over {MOST_STATES} states)"
        )
    elif not find_spec("cvxpy"):
        return Certificate(None, "not sought, as the solver is missing (pip install '.[design]')")
    else:
        P, margin = _search_all_subsets(A, terms) if exact else _search_linear(A, terms)
    if not margin > _LEAST_MARGIN:
        test = "the solver found none" if exact else "a sufficient test found none"
        return Certificate(None, test)
    rate = np.sqrt(max(0.0, 1 - margin / np.linalg.eigvalsh(P)[-1]))
    P = S.T @ P @ S
    how = "for all subsets of the groups" if exact else "by a sufficient condition"
    gain = float(np.sqrt(np.linalg.cond(P)) / (1 - rate))
    return Certificate(P / np.abs(P).max(), f"verified {how}", gain)


def _coordinates(A: Array) -> Array:
    balanced, scaling = scipy.linalg.matrix_balance(A, permute=False)
    P = scipy.linalg.solve_discrete_lyapunov(balanced.T, np.eye(len(A)))
    return np.asarray(np.linalg.cholesky((P + P.T) / 2).T @ np.linalg.inv(scaling), dtype=float)


def _balanced(U: Array, V: Array) -> tuple[Array, Array]:
    factor = np.sqrt(np.linalg.norm(V) / np.linalg.norm(U))
    return U * factor, V / factor


def _subsets(A: Array, terms: Terms) -> list[Array]:
    return [
        A + sum(U @ V for (U, V), on in zip(terms, chosen, strict=True) if on)
        for chosen in product((False, True), repeat=len(terms))
    ]


def _least(matrix: Array) -> float:
    return float(np.linalg.eigvalsh((matrix + matrix.T) / 2)[0])


def margin_of_all_subsets(A: Array, terms: Terms, P: Array) -> float:
    """Positive if P ≻ 0 and P - ÃᵀPÃ ≻ 0 for every subset."""
    return min(_least(P), *(_least(P - each.T @ P @ each) for each in _subsets(A, terms)))


def margin_of_linear_test(A: Array, terms: Terms, P: Array, slacks: list[Array]) -> float:
    """Positive if S_m ⪰ 0, S_m + D_m ⪰ 0 and M(∅) - Σ S_m ≻ 0, with rounding allowed for."""
    zero = np.zeros_like(P)
    rest, shortfall = np.block([[P, A.T @ P], [P @ A, P]]), 0.0
    for (U, V), S in zip(terms, slacks, strict=True):
        D = np.block([[zero, (P @ U @ V).T], [P @ U @ V, zero]])
        rest = rest - S
        shortfall += max(0.0, -_least(S), -_least(S + D))
    return _least(rest) - shortfall


def _cvxpy() -> Any:
    import cvxpy  # noqa: PLC0415 (optional, and slow to load)

    return cvxpy


def _maximize(margin: Any, P: Any, constraints: list[Any]) -> Array | None:
    cp = _cvxpy()
    problem = cp.Problem(cp.Maximize(margin), [*constraints, cp.trace(P) == P.shape[0]])
    with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
        warnings.simplefilter("ignore")
        problem.solve(solver=cp.CLARABEL)
    return None if P.value is None else np.array(P.value)


def _search_all_subsets(A: Array, terms: Terms) -> tuple[Array, float]:
    cp, identity = _cvxpy(), np.eye(len(A))
    P, margin = cp.Variable(A.shape, symmetric=True), cp.Variable()
    decays = [P - each.T @ P @ each >> margin * identity for each in _subsets(A, terms)]
    found = _maximize(margin, P, decays)
    return (identity, 0.0) if found is None else (found, margin_of_all_subsets(A, terms, found))


def _search_linear(A: Array, terms: Terms) -> tuple[Array, float]:
    """D_m = u vᵀ + v uᵀ has low rank, so S_m need not be a whole matrix of unknowns.

    With W = vT - u and H = T + Tᵀ ≻ 0, S = W H⁻¹ Wᵀ meets both conditions on S_m, and a Schur
    complement makes M(∅) - Σ S_m ≻ 0 one inequality that is linear in P and the small T_m.
    """
    cp, n = _cvxpy(), len(A)
    P, margin = cp.Variable((n, n), symmetric=True), cp.Variable()
    Ts = [cp.Variable((len(V), len(V))) for _, V in terms]
    Ws = [cp.vstack([V.T @ T, -P @ U]) for (U, V), T in zip(terms, Ts, strict=True)]
    placers = np.split(np.eye(sum(T.shape[0] for T in Ts)), np.cumsum([T.shape[0] for T in Ts]))
    H = sum(place.T @ (T + T.T) @ place for place, T in zip(placers, Ts, strict=False))
    W, M = cp.hstack(Ws), cp.bmat([[P, A.T @ P], [P @ A, P]])
    found = _maximize(margin, P, [cp.bmat([[M - margin * np.eye(2 * n), W], [W.T, H]]) >> 0])
    if found is None:
        return np.eye(n), 0.0
    slacks = [
        w.value @ np.linalg.pinv(T.value + T.value.T) @ w.value.T
        for w, T in zip(Ws, Ts, strict=True)
    ]
    return found, margin_of_linear_test(A, terms, found, slacks)
