"""What becomes of the loop when one sensor, or one agent, is lost."""

from typing import Any

import numpy as np

from ebse_can.core.estimation import radius_without
from ebse_can.network import gains
from ebse_can.network.model import Network

_MOST_WORK = 1e8  # losses times the cube of the loop's order


def single_losses(network: Network) -> list[dict[str, Any]] | None:
    """None for a large network that does not ask to carry on, as it would take long."""
    losses = [
        (f"sensor {group.name}", group.channels, ())
        for agent in network.agents
        for group in agent.sensors
    ] + [(f"agent {a.name}", tuple(a.outputs), tuple(a.inputs)) for a in network.agents if a.speaks]
    asked = network.file.safety.carry_on
    if not asked and len(losses) * (2 * len(network.A)) ** 3 * len(network.cycle) > _MOST_WORK:
        return None
    rows = []
    for name, outputs, inputs in losses:
        radius = radius_without(network, outputs, inputs)
        stable = radius < gains.STABLE_BELOW
        why = _why_not(network, outputs, inputs) if not stable else "stable with the same gains"
        if stable and not asked:
            why += ", but safety.carry_on is not set"
        rows.append(
            {
                "lost": name,
                "stable": stable,
                "carries_on": stable and asked,
                "radius": radius if np.isfinite(radius) else None,
                "why": why,
            }
        )
    return rows


def _why_not(network: Network, outputs: tuple[int, ...], inputs: tuple[int, ...]) -> str:
    real = network.unbiased
    A = network.A[np.ix_(real, real)]
    C, B = np.delete(network.C, outputs, axis=0), np.delete(network.B[real], inputs, axis=1)
    if gains.unreachable_modes(A.T, C[:, real].T):
        return "not detectable without it"
    if network.F is not None and gains.unreachable_modes(A, B):
        return "not stabilizable without it"
    if network.biases and gains.unreachable_modes(network.A.T, C.T):
        return "the biases of offset_free are not detectable without it"
    return "unstable with the same gains"
