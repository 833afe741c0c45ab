"""What a network sends when its model is right, found by running the bare equations on noise."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ebse_can.core.estimation import Rule, under_noise
from ebse_can.network.model import Array, Network
from ebse_can.wire.messages import Message


@dataclass(frozen=True)
class Expected:
    """Means per tick. `squares` and `sends` are by sensor group: of `Rule.surprises`."""

    frames: dict[Message, float]
    squares: dict[str, float]
    sends: dict[str, float]


def assumed_noise(network: Network, or_simulated: bool) -> tuple[Array, Array]:
    """Q and R of the Kalman design; else of `[simulation]`, if that will do; else of rounding."""
    n, simulation = len(network.states), network.file.simulation
    if network.noise:
        return network.noise.Q, network.noise.R
    measurement, process = [each.resolution for each in network.outputs], [0.0] * n
    if or_simulated:
        measurement = simulation.measurement_noise or measurement
        process = simulation.process_noise or process
    return np.diag(np.square(process)), np.diag(np.square(measurement))


def expect(rule: Rule, noise: tuple[Array, Array], ticks: int) -> Expected:
    frames: Counter[Message] = Counter()
    names = [group.name for agent in rule.network.agents for group in agent.sensors]
    squares, sends = dict.fromkeys(names, 0.0), dict.fromkeys(names, 0.0)
    for tick in under_noise(rule, *noise, ticks):
        frames.update([*tick.sensor_frames, *tick.input_frames])
        for group, square in rule.surprises(tick) if tick.sensor_frames else ():
            squares[group.name] += square / ticks
            sends[group.name] += 1 / ticks
    return Expected({message: count / ticks for message, count in frames.items()}, squares, sends)
