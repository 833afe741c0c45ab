"""The centralized observer: the reference that the guarantee is a distance from."""

from collections.abc import Sequence

from ebse_can.core.estimation.kernels import ObserverKernel
from ebse_can.core.estimation.tick import Vector
from ebse_can.network.model import Network


class CentralizedObserver:
    """It is given every sample and every input."""

    def __init__(self, network: Network) -> None:
        self._observer = ObserverKernel(network)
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
