"""The observer's equations: (5) and (6) of Trimpe (2017), and their switching form."""

from collections.abc import Sequence
from operator import add

import numpy as np

from ebse_can.core.tick import Vector
from ebse_can.network.model import Network


class Observer:
    """Vectors are lists: at these sizes numpy's call overhead is most of its cost."""

    def __init__(self, network: Network) -> None:
        step = np.hstack([network.A, network.B])
        self._step = np.vstack([step, network.C @ step]).dot
        self._gain = network.L.dot
        self._n = len(network.states)
        self.start: tuple[Vector, Vector] = network.x0.tolist(), (network.C @ network.x0).tolist()

    def predict(self, estimate: Vector, inputs: Vector) -> tuple[Vector, Vector]:
        """The next tick's prior A x̂ + B u, and the outputs that it predicts."""
        both: Vector = self._step(estimate + inputs).tolist()
        return both[: self._n], both[self._n :]

    def correct(self, prior: Vector, innovation: Vector) -> Vector:
        """x̂ + L·innovation. An output that was not sent has the innovation 0."""
        return list(map(add, prior, self._gain(innovation).tolist()))


class CentralizedObserver:
    """The reference, which is given every sample and every input."""

    def __init__(self, network: Network) -> None:
        self._observer = Observer(network)
        self._outputs = network.outputs
        self._estimate: Vector = []

    def step(self, counts: Sequence[int | None], previous_inputs: Vector) -> Vector:
        observer = self._observer
        prior, predicted = (
            observer.predict(self._estimate, previous_inputs) if self._estimate else observer.start
        )
        innovation = [
            0.0 if count is None else output.deviation(count) - guess
            for output, count, guess in zip(self._outputs, counts, predicted, strict=True)
        ]
        self._estimate = observer.correct(prior, innovation)
        return self._estimate
