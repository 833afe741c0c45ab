"""The plant that `[simulation]` describes."""

import numpy as np

from ebse_can.network.model import Array, Network

_NOISE_BLOCK = 128
_LARGEST_STATE = 1e15  # a plant that has fallen over stays finite


class Plant:
    """x(k+1) = A x(k) + B u(k) + v(k) and y(k) = C x(k) + w(k), with x and u as deviations.

    The noise is a function of the seed and the tick alone, so it is the same in every mode and
    in every process.
    """

    def __init__(self, network: Network, seed: int) -> None:
        table, n = network.file.simulation, len(network.states)
        self._network, self._seed, self._n = network, seed, n
        point = network.operating_point
        self.x0: Array = network.x0 if table.x0 is None else np.array(table.x0) - point
        self.at_rest = [each.safe - each.operating_point for each in network.inputs]
        self._spread = np.concatenate(
            [
                table.process_noise or [0.0] * n,
                table.measurement_noise or [0.0] * len(network.outputs),
            ]
        )
        self._output_point = np.array([output.operating_point for output in network.outputs])
        self._to_both = np.vstack([np.eye(n), network.C])
        self._step = (self._to_both @ np.hstack([network.A, network.B])).dot
        self._block_number = -1
        self._noise = self._added = np.empty(0)

    def noise(self, tick: int) -> tuple[Array, Array]:
        """v(k-1) with the disturbances, and w(k) with the outputs' operating point."""
        self._draw(tick // _NOISE_BLOCK)
        row = self._noise[tick % _NOISE_BLOCK]
        return row[: self._n], row[self._n :]

    def _draw(self, number: int) -> None:
        generator, n = np.random.default_rng([self._seed, number]), self._n
        noise = generator.standard_normal((_NOISE_BLOCK, len(self._spread))) * self._spread
        rate_hz = self._network.rate_hz
        before_s = (number * _NOISE_BLOCK - 1 + np.arange(_NOISE_BLOCK)) / rate_hz
        for push in self._network.file.simulation.disturbances:
            active = (push.from_s <= before_s) & (before_s < push.to_s)
            noise[active, :n] += np.array(push.rate) / rate_hz
        noise[:, n:] += self._output_point
        self._block_number, self._noise, self._added = number, noise, noise[:, :n] @ self._to_both.T
        self._added[:, n:] += noise[:, n:]

    def start(self, tick: int = 0) -> Array:
        """The first tick's x, followed by its outputs as absolute values."""
        return np.concatenate([self.x0, self._network.C @ self.x0 + self.noise(tick)[1]])

    def step(self, tick: int, x: list[float], u: list[float]) -> Array:
        """The same for a later tick, from the x and u of the tick before."""
        number, row = divmod(tick, _NOISE_BLOCK)
        if number != self._block_number:
            self._draw(number)
        both: Array = self._step(x + u) + self._added[row]
        return both if tick % 8 else both.clip(-_LARGEST_STATE, _LARGEST_STATE)
