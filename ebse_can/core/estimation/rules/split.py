"""Splitting the budget rule's tolerances among the agents, and sizing their corrections.

Every board derives these from the network file, so they are part of the protocol.
"""

import math
from dataclasses import dataclass

import numpy as np

from ebse_can.network.gains import influence
from ebse_can.network.model import Array, Member, Network

# A share wanders like a random walk, and leaves a budget b at a rate of (σ/b)². The sum of those
# rates is least when b grows as σ^(2/3).
_EXPONENT = 2 / 3
_LEAST_WEIGHT = 0.02  # of the largest: rounding in one state reaches all the others
_LEAST_DIGIT_BITS = 4
_MOST_DIGIT_BITS = 8
_HEADROOM_BITS = 2  # a correction of the finest scale reaches 4 budgets
_MOST_SCALES = 10


@dataclass(frozen=True)
class Budget:
    """A correction is digit · step · radix^scale in each state."""

    limits: list[float]  # infinite for a state with no tolerance
    steps: list[float]
    weights: list[float]  # this agent's part of each state's tolerance; they sum to 1
    digit_bits: int
    scales: int

    @property
    def radix(self) -> int:
        return 1 << (self.digit_bits - 1)


def split_budgets(network: Network) -> dict[int, Budget]:
    """A budget for each agent with sensors or actuators, by rank."""
    speakers = [agent for agent in network.agents if agent.speaks]
    spreads = np.array([_spread(network, agent) for agent in speakers])
    largest = spreads.max(axis=0)
    relative = np.divide(spreads, largest, out=np.ones_like(spreads), where=largest > 1e-30)
    weights = np.maximum(relative**_EXPONENT, _LEAST_WEIGHT)
    weights /= weights.sum(axis=0)

    given = network.file.trigger.tolerance
    tolerance = np.array([given.get(name, math.inf) for name in network.state_names])
    limited = np.isfinite(tolerance)
    # A state with no tolerance is still corrected, as finely as the others for its spread.
    moving = limited & (largest > 1e-30)
    ratio = np.min(tolerance[moving] / largest[moving]) if moving.any() else 1.0
    sizes = np.where(limited, tolerance, np.where(largest > 1e-30, ratio * largest, 1.0))

    n = len(network.states)
    bits = min(8 * math.ceil(n * _LEAST_DIGIT_BITS / 8) // n, _MOST_DIGIT_BITS)
    budgets = {}
    for agent, weight in zip(speakers, weights, strict=True):
        parts = np.array([_three_digits_below(each) for each in sizes * weight])
        steps = parts / 2 ** (bits - 1 - _HEADROOM_BITS)
        reach = max(np.max(_largest_jump(network, agent) / steps), 2.0)
        scales = min(math.ceil(math.log(reach, 2 ** (bits - 1))), _MOST_SCALES)
        limits = np.where(limited, parts, math.inf)
        budgets[agent.rank] = Budget(limits.tolist(), steps.tolist(), weight.tolist(), bits, scales)
    return budgets


def _spread(network: Network, agent: Member) -> Array:
    """How far the agent's share would wander in each state if it never sent."""
    kalman = network.file.observer.kalman
    noise = [
        math.sqrt(kalman.R[i][i]) if kalman else network.outputs[i].resolution
        for i in agent.outputs
    ]
    untold = [
        max(group.threshold if network.F is None else 0, network.inputs[i].resolution)
        for group in agent.actuators
        for i in group.channels
    ]
    gain = np.hstack(
        [network.L[:, agent.outputs] * noise, network.input_error_gain[:, agent.inputs] * untold]
    )
    return influence(network.error_dynamics, gain)


def _largest_jump(network: Network, agent: Member) -> Array:
    """The share's step when all the agent's signals are off by twice their whole range."""
    channels = [network.outputs[i] for i in agent.outputs]
    channels += [network.inputs[i] for i in agent.inputs]
    gain = np.hstack([network.L[:, agent.outputs], network.input_error_gain[:, agent.inputs]])
    jump: Array = np.abs(gain) @ np.array([2 * (c.high - c.low) * c.resolution for c in channels])
    return jump


def _three_digits_below(value: float) -> float:
    """Round down, in a way that does not hang on a processor's last bit."""
    value *= 1 - 1e-6
    exponent = math.floor(math.log10(value)) - 2
    return float(f"{math.floor(value / 10.0**exponent)}e{exponent}")
