"""The paper's own bounds. The guarantee's tighter one is in `core.estimation`."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from ebse_can.network.gains import spectral_radius
from ebse_can.network.model import Array, Network

_MOST_POWERS = 20_000


@dataclass(frozen=True)
class Limits:
    """The Euclidean norms that the paper's results take as given."""

    initial_difference: float = 0.0  # ‖e_i(0)‖
    estimator_disturbance: float | None = None  # d_i^max
    inter_agent_error: float | None = None  # e^max, if not from Lemma 1
    initial_error: float = 0.0  # ‖ε_c(0)‖
    process_disturbance: float | None = None  # v^max
    measurement_disturbance: float | None = None  # w^max


def decay_constants(dynamics: Array) -> tuple[float, float]:
    """m and ρ with ‖Ā^k‖ ≤ m ρ^k for all k, chosen to make m / (1 - ρ) small.

    If ‖Ā^K‖ ≤ ρ^K, then no later power needs a larger m than the first K do.
    """
    radius, n = spectral_radius(dynamics), len(dynamics)
    rates = radius + (1 - radius) * np.linspace(0.01, 0.95, 95)
    norms, power = [1.0], np.eye(n)
    while norms[-1] > 1e-12 and len(norms) < min(_MOST_POWERS, 2e8 / n**3):
        power = dynamics @ power
        norms.append(max(float(np.linalg.norm(power, 2)), 1e-300))
    excess = np.log(norms) - np.outer(np.log(rates), np.arange(len(norms)))
    options = [
        (math.exp(row.max()), float(rate))
        for row, rate in zip(excess, rates, strict=True)
        if row[1:].min(initial=1) <= 0
    ]
    return min(options or [_lyapunov_constants(dynamics)], key=lambda m: m[0] / (1 - m[1]))


def _lyapunov_constants(dynamics: Array) -> tuple[float, float]:
    """For an observer too slow to follow power by power."""
    rate = (1 + spectral_radius(dynamics)) / 2
    P = solve_discrete_lyapunov(dynamics.T / rate, np.eye(len(dynamics)))
    return math.sqrt(np.linalg.cond(P)), rate


def paper_bounds(
    network: Network, limits: Limits, inter_agent_gain: float | None
) -> dict[str, float | None]:
    """Theorems 1 and 2 and Corollaries 1 and 2, in the Euclidean norm over all states.

    The paper takes the inputs as known. An input sent on change adds ‖(I-LC)B‖ ‖δ‖ to each tick's
    disturbance here. `inter_agent_gain` turns a disturbance on ‖e_ij‖ into Lemma 1's e^max.
    """
    sensors = [group for agent in network.agents for group in agent.sensors]
    actuators = [group for agent in network.agents for group in agent.actuators]
    m, rho = decay_constants(network.error_dynamics)
    L, C = network.L, network.C

    def norm(matrix: Array) -> float:
        return float(np.linalg.norm(matrix, 2)) if matrix.size else 0.0

    def settled(initial: float, disturbance: float) -> float:
        return m * initial + m / (1 - rho) * disturbance

    untold = norm(L) * math.hypot(*(group.threshold for group in sensors))
    untold += norm(network.input_error_gain) * math.hypot(*(g.threshold for g in actuators))
    theorem_1, theorem_2 = settled(limits.initial_difference, untold), None
    d, apart = limits.estimator_disturbance, limits.inter_agent_error
    if apart is None and d is not None and inter_agent_gain is not None:
        apart = inter_agent_gain * 2 * max(d, limits.initial_difference)
    if d is not None and apart is not None:
        coupling = max(norm(L[:, g.channels] @ C[g.channels, :] @ network.A) for g in sensors)
        theorem_2 = settled(limits.initial_difference, untold + d + coupling * len(sensors) * apart)
    from_central = theorem_1 if d is None else theorem_2
    v, w, corollary_1 = limits.process_disturbance, limits.measurement_disturbance, None
    if v is not None and w is not None and from_central is not None:
        noise = norm(np.eye(len(L)) - L @ C) * v + norm(L) * w
        corollary_1 = settled(limits.initial_error, noise) + from_central
    return {
        "m_c": m,
        "rho_c": rho,
        "theorem_1": theorem_1,
        "theorem_2": theorem_2,
        "inter_agent_error": apart,
        "corollary_1": corollary_1,
        "corollary_2": from_central,
    }
