"""The plant that `[simulation]` describes."""

from dataclasses import dataclass

import numpy as np

from ebse_can.network import gains
from ebse_can.network.design import feedthrough, late_input_gain
from ebse_can.network.model import Array, Network

_NOISE_BLOCK = 128
LARGEST_STATE = 1e15  # a plant that has fallen over stays finite


@dataclass(frozen=True)
class Dynamics:
    """x(k+1) = A x(k) + (B - late) u(k) + late u(k-1). `late` is None if inputs act at once."""

    A: Array
    B: Array
    C: Array
    late: Array | None


def plant_dynamics(network: Network, delay_s: float) -> Dynamics:
    """Of `simulation.plant`, or else of the model. Only a continuous one can take a delay."""
    if delay_s not in network.plants:
        model, own = network.file.model, network.file.simulation.plant
        A, C = np.array(own.A or model.A), np.array(own.C or model.C)
        B, late = np.array(own.B or model.B or np.zeros((len(A), 0))), None
        if model.time == "continuous":
            if delay_s and network.F is not None:
                late = late_input_gain(A, B, network.rate_hz, delay_s)
            A, B = gains.zero_order_hold(A, B, 1 / network.rate_hz)
        network.plants[delay_s] = Dynamics(A, B, C, late)
    dynamics: Dynamics = network.plants[delay_s]
    return dynamics


class Plant:
    """x(k+1) = A x(k) + B u(k) + v(k) and y(k) = C x(k) + D u(k-1) + w(k), in deviations.

    Each u(k) acts from `delay_s` after its tick. The noise is a function of the seed and the tick
    alone, so it is the same in every mode and in every process.
    """

    def __init__(self, network: Network, seed: int, delay_s: float = 0.0) -> None:
        table, n = network.file.simulation, len(network.states)
        self._network, self._seed, self._n = network, seed, n
        point = network.operating_point
        self.x0: Array = network.x0[:n] if table.x0 is None else np.array(table.x0) - point
        self.at_rest = [each.safe - each.operating_point for each in network.inputs]
        self._spread = np.concatenate(
            [
                table.process_noise or [0.0] * n,
                table.measurement_noise or [0.0] * len(network.outputs),
            ]
        )
        self._output_point = np.array([output.operating_point for output in network.outputs])
        self._dynamics = d = plant_dynamics(network, delay_s)
        self._to_both = np.vstack([np.eye(n), d.C])
        inputs = [d.B] if d.late is None else [d.B - d.late, d.late]
        self._step = self._to_both @ np.hstack([d.A, *inputs])
        outputs = enumerate(network.outputs, start=n)
        self._wrapping = [(place, output) for place, output in outputs if output.turn]
        self._D = feedthrough(network)
        self._step[n:, n : n + len(network.inputs)] += self._D
        self._block_number = -1
        self._noise = self._added = np.empty(0)

    def noise(self, tick: int) -> tuple[Array, Array]:
        """v(k-1) with the disturbances, and w(k) with the outputs' operating point."""
        self._draw(tick // _NOISE_BLOCK)
        row = self._noise[tick % _NOISE_BLOCK]
        return row[: self._n], row[self._n :]

    def _draw(self, number: int) -> None:
        if number == self._block_number:
            return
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
        return self.observe(tick, self.x0)

    def observe(self, tick: int, x: Array) -> Array:
        """The same for a plant that is held at this state."""
        y = self._dynamics.C @ x + self._D @ self.at_rest + self.noise(tick)[1]
        return self._wrapped(np.concatenate([x, y]))

    def step(self, tick: int, x: list[float], u: list[float], u_before: list[float]) -> Array:
        """The same for a later tick, from the x and u of the tick before, and the u before that."""
        number, row = divmod(tick, _NOISE_BLOCK)
        self._draw(number)
        given = x + u if self._dynamics.late is None else x + u + u_before
        both: Array = self._step.dot(given) + self._added[row]
        return self._wrapped(both if tick % 8 else both.clip(-LARGEST_STATE, LARGEST_STATE))

    def _wrapped(self, both: Array) -> Array:
        """The state counts all its turns, but a sensor does not."""
        for place, output in self._wrapping:
            both[place] = output.within_range(both[place])
        return both
