"""Tuned forms of `equations`, which every agent runs on every tick.

Each is one matrix product, and takes and gives lists: at these sizes numpy's call overhead is most
of its cost.
"""

from operator import add

import numpy as np

from ebse_can.core.estimation import equations
from ebse_can.core.estimation.tick import Vector
from ebse_can.network.model import Array, Member, Network


def _selectors(*sizes: int) -> list[Array]:
    """The matrices that take each part out of a vector that is made of parts of these sizes."""
    return np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])


class ObserverKernel:
    """`predict`, `predict_outputs` and `correct`."""

    def __init__(self, network: Network) -> None:
        self._order, inputs = network.B.shape
        prior = equations.predict(network.A, network.B, *_selectors(self._order, inputs))
        self._step = np.vstack([prior, equations.predict_outputs(network.C, prior)])
        self._gain = network.L
        self.start: tuple[Vector, Vector] = (
            network.x0.tolist(),
            equations.predict_outputs(network.C, network.x0).tolist(),
        )

    def predict(self, estimate: Vector, inputs: Vector) -> tuple[Vector, Vector]:
        """The next tick's prior, and the outputs that it predicts."""
        both: Vector = self._step.dot(estimate + inputs).tolist()
        return both[: self._order], both[self._order :]

    def correct(self, prior: Vector, innovation: Vector) -> Vector:
        return list(map(add, prior, self._gain.dot(innovation).tolist()))


class ControlKernel:
    """`control`. One tick asks up to three times, so the last answer is kept."""

    def __init__(self, F: Array, limits: list[tuple[float, float]]) -> None:
        self._F, self._limits = F, limits
        self._estimate: Vector = []
        self._inputs: Vector = []

    def control(self, estimate: Vector) -> Vector:
        if estimate is not self._estimate:
            wanted = zip(self._F.dot(estimate).tolist(), self._limits, strict=True)
            self._inputs = [
                low if u < low else high if u > high else u for u, (low, high) in wanted
            ]
            self._estimate = estimate
        return self._inputs


class ShareKernel:
    """`distance`, for one agent's own inputs and outputs."""

    def __init__(self, network: Network, agent: Member) -> None:
        A, B, C, L = network.A, network.B, network.C, network.L
        before, untold, unsent = _selectors(len(A), len(network.inputs), len(network.outputs))
        whole = equations.distance(A, B, C, L, before, untold, unsent)
        places = [*range(len(A))]
        places += [len(A) + i for i in agent.inputs]
        places += [len(A) + len(network.inputs) + i for i in agent.outputs]
        self._step = np.ascontiguousarray(whole[:, places])

    def step(self, share: Vector, untold: Vector, innovations: Vector) -> Vector:
        grown: Vector = self._step.dot(share + untold + innovations).tolist()
        return grown
