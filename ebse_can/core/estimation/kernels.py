"""Tuned forms of `equations`, which every agent runs on every tick.

Each is one matrix product, and takes and gives lists: at these sizes numpy's call overhead is most
of its cost.
"""

from operator import add

import numpy as np

from ebse_can.core.estimation import equations
from ebse_can.core.estimation.tick import Vector
from ebse_can.network.model import Array, Member, Network, Turns


def _selectors(*sizes: int) -> list[Array]:
    """The matrices that take each part out of a vector that is made of parts of these sizes."""
    return np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])


class ObserverKernel:
    """`predict`, `predict_outputs` and `correct`."""

    def __init__(self, network: Network) -> None:
        self._order, inputs = network.B.shape
        prior = equations.predict(network.A, network.B, *_selectors(self._order, inputs))
        self._step = np.vstack([prior, equations.predict_outputs(network.C, prior)])
        self._turns, self._C = network.turns, network.C
        self._gains = [step.L for step in network.cycle]
        self.start: tuple[Vector, Vector] = (
            network.x0.tolist(),
            equations.predict_outputs(network.C, network.x0).tolist(),
        )

    def predict(self, estimate: Vector, inputs: Vector) -> tuple[Vector, Vector]:
        """The next tick's prior, and the outputs that it predicts."""
        if self._turns:  # so that the state stays small, however long the shaft turns
            prior = self._turns.within_range(self._step[: self._order].dot(estimate + inputs))
            return prior.tolist(), self._C.dot(prior).tolist()
        both: Vector = self._step.dot(estimate + inputs).tolist()
        return both[: self._order], both[self._order :]

    def correct(self, prior: Vector, innovation: Vector, tick: int = 0) -> Vector:
        gain = self._gains[tick % len(self._gains)]
        return list(map(add, prior, gain.dot(innovation).tolist()))


class ControlKernel:
    """`control`. One tick asks up to three times, so the last answer is kept."""

    def __init__(
        self,
        F: Array,
        N: Array | None,
        limits: list[tuple[float, float]],
        turns: Turns | None = None,
    ) -> None:
        self._turns = turns
        self._gain, self._limits = F if N is None else np.hstack([F, N]), limits
        self._estimate: Vector = []
        self._inputs: Vector = []

    def control(self, estimate: Vector, references: Vector) -> Vector:
        if estimate is not self._estimate:
            x = self._turns.nearest_to_aim(estimate, references) if self._turns else estimate
            wanted = zip(self._gain.dot(x + references).tolist(), self._limits, strict=True)
            self._inputs = [
                low if u < low else high if u > high else u for u, (low, high) in wanted
            ]
            self._estimate = estimate
        return self._inputs


class ShareKernel:
    """`distance`, for one agent's own inputs and outputs."""

    def __init__(self, network: Network, agent: Member) -> None:
        A, B, C = network.A, network.B, network.C
        before, untold, unsent = _selectors(len(A), len(network.inputs), len(network.outputs))
        own = np.vstack([before, untold[agent.inputs], unsent[agent.outputs]]).T
        self._steps = [
            equations.distance(A, B, C, step.L, before @ own, untold @ own, unsent @ own)
            for step in network.cycle
        ]

    def step(self, share: Vector, untold: Vector, innovations: Vector, tick: int = 0) -> Vector:
        matrix = self._steps[tick % len(self._steps)]
        grown: Vector = matrix.dot(share + untold + innovations).tolist()
        return grown
