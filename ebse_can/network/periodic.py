"""Observers whose sensors are read on different ticks. The pattern repeats after a *cycle*."""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from ebse_can.errors import InputError
from ebse_can.network import gains
from ebse_can.network.model import Array, Member, Noise

MAX_CYCLE_TICKS = 1200
_MOST_CYCLE_VALUES = 20_000_000
_POLISHING_CYCLES = 3


def outputs_read(agents: Sequence[Member], order: int) -> list[list[int]]:
    """The outputs that are read on each tick of the cycle."""
    groups = [group for agent in agents for group in agent.sensors]
    cycle = math.lcm(*(group.every for group in groups))
    if cycle > (most := min(MAX_CYCLE_TICKS, _MOST_CYCLE_VALUES // order**2)):
        raise InputError(
            f"agents[].sensors[].every: the pattern of readings repeats only after {cycle} ticks, "
            f"and the limit is {most}. Choose smaller numbers that divide each other, or lower "
            "rate_hz."
        )
    return [
        sorted(i for group in groups if tick % group.every == 0 for i in group.channels)
        for tick in range(cycle)
    ]


def masked_gains(L: Array, read: list[list[int]]) -> list[Array]:
    """A fixed gain, used only for the outputs that are read."""
    return [L * np.isin(np.arange(L.shape[1]), outputs) for outputs in read]


def kalman_cycle(
    A: Array, C: Array, Q: Array, R: Array, read: list[list[int]], known: Array | None = None
) -> tuple[list[Array], Noise]:
    """The periodic steady-state Kalman filter: a gain for each tick of the cycle, and its noise.

    `known` is the gain of a cycle of one tick, if we have it already.
    """
    if known is None:
        P = _first_covariance(A, C, Q, R, read)
    else:
        from scipy.linalg import solve_discrete_lyapunov  # noqa: PLC0415

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            noise = Q + A @ known @ R @ known.T @ A.T
            P = np.asarray(solve_discrete_lyapunov(A - A @ known @ C, noise), dtype=float)
    for _ in range(_POLISHING_CYCLES if len(read) > 1 else 1):
        cycle, states, innovations = [], [], []
        for outputs in read:
            S, L = C @ P @ C.T + R, np.zeros(C.T.shape)
            L[:, outputs] = np.linalg.solve(S[np.ix_(outputs, outputs)], C[outputs] @ P).T
            kept = np.eye(len(A)) - L @ C
            P = kept @ P @ kept.T + L @ R @ L.T
            cycle.append(L)
            states.append(np.diag(P))
            innovations.append(np.diag(S))
            P = A @ P @ A.T + Q
    return cycle, Noise(Q, R, np.sqrt(np.maximum(states, 0)), np.sqrt(np.abs(innovations)))


def _first_covariance(A: Array, C: Array, Q: Array, R: Array, read: list[list[int]]) -> Array:
    """P(0|-1). A cycle's steps P → H + F P (I + G P)⁻¹ Fᵀ compose into one of the same form."""
    if len(read) == 1:
        return gains.riccati(A.T, C.T, Q, R)
    identity = np.eye(len(A))
    F, G, H = identity, 0 * identity, 0 * identity
    with np.errstate(all="ignore"):
        for outputs in read:
            information = C[outputs].T @ np.linalg.solve(R[np.ix_(outputs, outputs)], C[outputs])
            kept = np.linalg.inv(identity + H @ information)
            F, G, H = A @ kept @ F, G + F.T @ information @ kept @ F, Q + A @ kept @ H @ A.T
    if not np.isfinite([F, G, H]).all():
        raise ValueError("the state overflows between two readings. Lower sensors[].every.")
    sizes, directions = np.linalg.eigh((G + G.T) / 2)
    return gains.riccati(F.T, directions * np.sqrt(sizes.clip(0)), H, identity)
