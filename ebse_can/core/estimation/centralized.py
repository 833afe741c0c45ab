"""The centralized observer: the reference that the guarantee is a distance from."""

from collections.abc import Mapping, Sequence

from ebse_can.core.estimation.kernels import ObserverKernel
from ebse_can.core.estimation.tick import Vector
from ebse_can.network.model import Network


class CentralizedObserver:
    """It is given every reading that an agent took, and every input."""

    def __init__(self, network: Network) -> None:
        self._observer = ObserverKernel(network)
        self._outputs = network.outputs
        self._wrapping = [(i, output) for i, output in enumerate(network.outputs) if output.turn]
        self._estimate: Vector = []
        self.ticks = 0

    def step(
        self,
        counts: Sequence[int | None],
        previous_inputs: Vector,
        gated: Mapping[int, float] | None = None,
    ) -> Vector:
        """A count is None for a reading that nobody took. `gated` is as in `Tick`."""
        observer = self._observer
        prior, predicted = (
            observer.predict(self._estimate, previous_inputs) if self._estimate else observer.start
        )
        innovation = [
            0.0 if count is None else count * output.resolution - output.operating_point - guess
            for output, count, guess in zip(self._outputs, counts, predicted, strict=True)
        ]
        for i, stand_in in gated.items() if gated else ():
            innovation[i] = stand_in - predicted[i]
        for i, output in self._wrapping:
            innovation[i] = output.short_way(innovation[i])
        self._estimate = observer.correct(prior, innovation, self.ticks)
        self.ticks += 1
        return self._estimate
