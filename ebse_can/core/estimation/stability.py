"""Whether the loop stays stable, with the same gains, when sensors or actuators are lost."""

from collections.abc import Collection
from functools import reduce

import numpy as np

from ebse_can.network.gains import spectral_radius
from ebse_can.network.model import Array, Network


def radius_without(
    network: Network, outputs: Collection[int], inputs: Collection[int], late: Array | None = None
) -> float:
    """The spectral radius, per tick, of the plant and the observer together.

    A lost input stays at some constant. The observer may know that, or, where inputs are predicted,
    take it to follow the controller; the worse of the two counts. `late` is the part of B that
    acts a tick late in the plant, if the model does not have it already.
    """
    if network.F is None:
        return _per_tick([step @ network.A for step in _kept(network, outputs)])
    live = np.array([i not in inputs for i in range(len(network.inputs))])[:, None] * network.F
    predicted = inputs and network.file.trigger.rule == "budget"
    assumptions = [live, network.F] if predicted else [live]
    return max(_loop_radius(network, outputs, live, each, late) for each in assumptions)


def _kept(network: Network, lost: Collection[int]) -> list[Array]:
    """I - LC on each tick of the cycle."""
    read = [i for i in range(len(network.outputs)) if i not in lost]
    return [np.eye(len(network.A)) - step.L[:, read] @ network.C[read] for step in network.cycle]


def _loop_radius(
    network: Network, outputs: Collection[int], applied: Array, assumed: Array, late: Array | None
) -> float:
    A, B, real = network.A, network.B, network.unbiased
    (n, q), placed = B.shape, np.eye(len(A))[:, real]
    extra = 0 if late is None else q
    late = np.zeros((len(real), 0)) if late is None else late
    now = B[real] - late if extra else B[real]
    # Each is a matrix on x(k), x̂(k), and u(k-1) if that acts.
    plant = np.hstack([A[np.ix_(real, real)], now @ applied, late])
    prior = np.hstack([np.zeros((n, len(real))), A + B @ assumed, np.zeros((n, extra))])
    held = np.hstack([np.zeros((q, len(real))), applied, np.zeros((q, extra))])[:extra]
    true = placed @ plant
    return _per_tick(
        [np.vstack([plant, true + kept @ (prior - true), held]) for kept in _kept(network, outputs)]
    )


def _per_tick(steps: list[Array]) -> float:
    with np.errstate(all="ignore"):
        whole = reduce(lambda before, step: step @ before, steps)
    return float(spectral_radius(whole) ** (1 / len(steps)))
