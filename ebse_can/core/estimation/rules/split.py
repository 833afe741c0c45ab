"""Splitting the budget rule's tolerances among the agents, and sizing their corrections.

Every board derives these from the network file, so they are part of the protocol.
"""

import math
from dataclasses import dataclass

import numpy as np

from ebse_can.core.estimation.bounds import spread
from ebse_can.network.model import Array, Member, Network, State

# A share wanders like a random walk, and leaves a budget b at a rate of (σ/b)². The sum of those
# rates is least when b grows as σ^(2/3).
_EXPONENT = 2 / 3
_LEAST_WEIGHT = 0.02  # of the largest: rounding in one state reaches all the others
_MOST_IN_LEAST_WEIGHTS = 0.1  # of the largest, for all agents of an overbooked bus together
_LEAST_DIGIT_BITS = 4
_MOST_DIGIT_BITS = 8
_HEADROOM_BITS = 2  # a correction of the finest scale reaches 4 budgets
_MOST_SCALES = 10
_GEARED_PART = 0.6  # of a tolerance is used, as geared outputs' distances add up in their phase


@dataclass(frozen=True)
class Budget:
    """A correction is digit · step · radix^scale in each state."""

    limits: list[float]  # infinite for a state with no tolerance
    steps: list[float]
    weights: list[float]  # this agent's part of each state's tolerance; they sum to 1
    digit_bits: int
    scales: int
    sizes: list[float]  # the limits, and what stands for one where there is none

    @property
    def radix(self) -> int:
        return 1 << (self.digit_bits - 1)


def split_budgets(network: Network) -> dict[int, Budget]:
    """A budget for each agent with sensors or actuators, by rank."""
    speakers = [agent for agent in network.agents if agent.speaks]
    spreads = np.array([wander(network, agent) for agent in speakers])
    largest = spreads.max(axis=0)
    relative = np.divide(spreads, largest, out=np.ones_like(spreads), where=largest > 1e-30)
    least = _LEAST_WEIGHT
    if network.file.bus.overbook:
        least = min(least, _MOST_IN_LEAST_WEIGHTS / len(speakers))
    weights = np.maximum(relative**_EXPONENT, least)
    weights /= weights.sum(axis=0)

    given = network.file.trigger.tolerance
    unlimited = [math.inf] * (len(network.A) - len(network.states))
    tolerance = np.array([given.get(name, math.inf) for name in network.state_names] + unlimited)
    for setpoint in (each for each in network.setpoints if len(each.ratios) > 1):
        tolerance[network.C[setpoint.outputs].any(axis=0)] *= _GEARED_PART
    limited = np.isfinite(tolerance)
    # A state with no tolerance is still corrected, as finely as the others for its spread.
    moving = limited & (largest > 1e-30)
    ratio = np.min(tolerance[moving] / largest[moving]) if moving.any() else 1.0
    sizes = np.where(limited, tolerance, np.where(largest > 1e-30, ratio * largest, 1.0))

    n = len(corrected_states(network))
    bits = min(8 * math.ceil(n * _LEAST_DIGIT_BITS / 8) // n, _MOST_DIGIT_BITS)
    budgets = {}
    for agent, weight in zip(speakers, weights, strict=True):
        parts = np.array([three_digits_below(each) for each in sizes * weight])
        steps = parts / 2 ** (bits - 1 - _HEADROOM_BITS)
        reach = max(np.max((largest_jump(network, agent) / steps)[:n]), 2.0)
        scales = min(math.ceil(math.log(reach, 2 ** (bits - 1))), _MOST_SCALES)
        limits = np.where(limited, parts, math.inf)
        budgets[agent.rank] = Budget(
            limits.tolist(), steps.tolist(), weight.tolist(), bits, scales, parts.tolist()
        )
    return budgets


def corrected_states(network: Network) -> tuple[State, ...]:
    """No correction carries a delayed input, as its share is gone after one tick."""
    return network.states + network.biases


def wander(network: Network, agent: Member) -> Array:
    """How far the agent's share would wander in each state if it never sent."""
    kalman = network.file.observer.kalman
    noise = {
        i: math.sqrt(kalman.R[i][i]) if kalman else network.outputs[i].resolution
        for i in agent.outputs
    }
    untold = {
        i: max(group.threshold if network.inputs[i].measured else 0, network.inputs[i].resolution)
        for group in agent.actuators
        for i in group.channels
    }
    return spread(network, noise, untold)


def largest_errors(network: Network, agent: Member) -> tuple[dict[int, float], dict[int, float]]:
    """Twice the whole range of each of the agent's outputs, and of its inputs."""
    outputs, inputs = network.outputs, network.inputs
    return (
        {i: 2 * (outputs[i].high - outputs[i].low) * outputs[i].resolution for i in agent.outputs},
        {i: 2 * (inputs[i].high - inputs[i].low) * inputs[i].resolution for i in agent.inputs},
    )


def largest_jump(network: Network, agent: Member) -> Array:
    """The share's step when all the agent's signals are off by that much."""
    outputs, inputs = largest_errors(network, agent)
    errors = np.array([*outputs.values(), *inputs.values()])
    jumps = [
        np.abs(np.hstack([step.L[:, agent.outputs], step.input_error_gain[:, agent.inputs]]))
        @ errors
        for step in network.cycle
    ]
    jump: Array = np.max(jumps, axis=0)
    return jump


def three_digits_below(value: float) -> float:
    """Round down, in a way that does not hang on a processor's last bit."""
    value *= 1 - 1e-6
    exponent = math.floor(math.log10(value)) - 2
    return float(f"{math.floor(value / 10.0**exponent)}e{exponent}")
