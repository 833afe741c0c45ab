"""End stops for the demo's plant. A linear model that falls would go on falling for ever."""

from enum import IntEnum

import numpy as np

from ebse_can.network.gains import spectral_radius
from ebse_can.network.model import Array, Network
from ebse_can.network.plant import Plant, plant_dynamics

_UNSTABLE_ABOVE = 1 + 1e-6


class Posture(IntEnum):
    FREE = 0
    CAUGHT = 1  # it is held where it is
    FALLEN = 2  # it lies where it was about to leave a sensor's range
    UPRIGHT = 3  # it is held at its operating point


def can_fall(network: Network, delay_s: float) -> bool:
    return spectral_radius(plant_dynamics(network, delay_s).A) > _UNSTABLE_ABOVE


class EndStops:
    def __init__(self, network: Network, plant: Plant) -> None:
        self._outputs, self._plant = network.outputs, plant
        # A state that is nothing but the rate of another is 0 in a plant at rest.
        A = np.array(network.file.model.A)
        kinematic = A[((A != 0).sum(axis=1) == 1) & (A.sum(axis=1) == 1) & (A.diagonal() == 0)]
        self._rates = kinematic.any(axis=0) & (network.file.model.time == "continuous")

    def apply(
        self, tick: int, posture: Posture, before: Array, free: Array
    ) -> tuple[Posture, Array]:
        """`before` is the last tick's x, and `free` this tick's x and y if nothing stops it."""
        if posture is Posture.FREE:
            readings = zip(self._outputs, free[len(before) :].tolist(), strict=True)
            if all(output.in_range(y) for output, y in readings):
                return posture, free
            posture = Posture.FALLEN
        at_rest = np.where(self._rates | (posture is Posture.UPRIGHT), 0.0, before)
        return posture, self._plant.observe(tick, at_rest)
