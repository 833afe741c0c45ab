"""The plant that `[simulation]` describes."""

import numpy as np

from ebse_can.network.model import Array, Network

_NOISE_BLOCK = 128
_LARGEST_STATE = 1e12  # a plant that has fallen over stays finite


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
        self.at_rest: Array = np.array([u.safe - u.operating_point for u in network.inputs])
        self._spread = np.concatenate([
            table.process_noise or [0.0] * n,
            table.measurement_noise or [0.0] * len(network.outputs),
        ])  # fmt: skip
        self._output_point = np.array([output.operating_point for output in network.outputs])
        self._block_number = -1
        self._block = np.empty(0)

    def _noise(self, tick: int) -> Array:
        """v with the disturbances, then w with the outputs' operating point."""
        number, row = divmod(tick, _NOISE_BLOCK)
        if number != self._block_number:
            generator = np.random.default_rng([self._seed, number])
            block = generator.standard_normal((_NOISE_BLOCK, len(self._spread))) * self._spread
            rate_hz = self._network.rate_hz
            time_s = (number * _NOISE_BLOCK + np.arange(_NOISE_BLOCK)) / rate_hz
            for push in self._network.file.simulation.disturbances:
                active = (push.from_s <= time_s) & (time_s < push.to_s)
                block[active, : self._n] += np.array(push.rate) / rate_hz
            block[:, self._n :] += self._output_point
            self._block_number, self._block = number, block
        noise: Array = self._block[row]
        return noise

    def step(self, tick: int, x: Array, u: Array) -> Array:
        """The state at the tick after this one."""
        network = self._network
        after: Array = network.A.dot(x) + network.B.dot(u) + self._noise(tick)[: self._n]
        return after if tick % 8 else after.clip(-_LARGEST_STATE, _LARGEST_STATE)

    def measure(self, tick: int, x: Array) -> Array:
        """All outputs, as absolute values."""
        y: Array = self._network.C.dot(x) + self._noise(tick)[self._n :]
        return y
