"""The equations of S. Trimpe, "Event-based State Estimation: An Emulation-based Approach" (2017).

All vectors are deviations from the operating point. `kernels` holds the fast forms of the linear
ones: it builds its matrices from these functions, and is tested against them.
"""

import math
from collections.abc import Iterable, Sequence

from ebse_can.network.model import Array

# "At least the threshold" must hold for 20 counts of 0.001 against 0.02, however they round.
_TIE = 1 - 1e-9


def predict(A: Array, B: Array, estimate: Array, inputs: Array) -> Array:
    """x̂(k|k-1) = A x̂(k-1|k-1) + B û(k-1)"""
    return A @ estimate + B @ inputs


def predict_outputs(C: Array, prior: Array) -> Array:
    """C x̂(k|k-1). The innovation is y(k) less this."""
    return C @ prior


def triggers(difference: Iterable[float], threshold: float) -> bool:
    """Send a sensor group if ‖y_i - C_i x̂(k|k-1)‖ ≥ δ_i, and inputs if ‖u_i - û_i‖ ≥ δ_i."""
    return math.hypot(*difference) >= threshold * _TIE


def correct(L: Array, prior: Array, innovation: Array) -> Array:
    """x̂(k|k) = x̂(k|k-1) + Σ L_i (y_i - C_i x̂(k|k-1)), over the groups that were sent.

    The others' innovations are 0 here. Given all of them, this is the centralized observer.
    """
    return prior + L @ innovation


def control(
    F: Array, N: Array, estimate: Array, setpoints: Array, low: Array, high: Array
) -> Array:
    """u(k) = F x̂(k|k), here with N r(k) for the set-points, and held within the inputs' ranges."""
    return (F @ estimate + N @ setpoints).clip(low, high)


def distance(
    A: Array, B: Array, C: Array, L: Array, before: Array, untold: Array, unsent: Array
) -> Array:
    """e(k) = (I-LC)A e(k-1) + (I-LC)B (u - û)(k-1) + L ν(k), with ν the innovations not sent.

    e is the centralized estimate less the shared one. The equation is linear, so it also holds for
    one agent's share of e, given that agent's own inputs and innovations.
    """
    return (A - L @ C @ A) @ before + (B - L @ C @ B) @ untold + L @ unsent


def average(estimates: Sequence[Sequence[float]]) -> list[float]:
    """The synchronous reset, x̂_i(k+) = 1/N Σ x̂_j(k-). The paper's formula omits the 1/N."""
    return [math.fsum(column) / len(estimates) for column in zip(*estimates, strict=True)]
