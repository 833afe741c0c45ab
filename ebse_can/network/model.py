"""The validated network.

Matrices act on deviations from the operating point. A *count* is a value on the wire: a whole
multiple of its channel's resolution.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ebse_can.errors import InputError, suggest
from ebse_can.network.schema import NetworkFile

Array: TypeAlias = NDArray[np.float64]


def _radius(matrix: Array) -> float:
    if not np.isfinite(matrix).all():
        return float("inf")
    return float(np.abs(np.linalg.eigvals(matrix)).max())


@dataclass(frozen=True, slots=True)
class State:
    name: str
    unit: str
    operating_point: float


@dataclass(frozen=True, slots=True)
class Channel:
    """An output or an input. `low` and `high` are the ends of its range, as counts."""

    name: str
    unit: str
    operating_point: float
    resolution: float
    low: int
    high: int
    safe: float
    measured: bool = False  # an input that is read, and not driven
    turn: float = 0.0  # of an output that wraps: readings that differ by this are the same

    @property
    def bits(self) -> int:
        return (self.high - self.low).bit_length()

    def count(self, value: float) -> int:
        """The nearest count within the range."""
        steps = value / self.resolution
        return self.low if steps < self.low else self.high if steps > self.high else round(steps)

    def in_range(self, value: float) -> bool:
        return self.low - 1 < value / self.resolution < self.high + 1

    def deviation(self, count: int) -> float:
        return count * self.resolution - self.operating_point

    def within_range(self, value: float) -> float:
        """What a sensor that wraps would show. Any other value stays as it is."""
        lowest = self.low * self.resolution
        return lowest + (value - lowest) % self.turn if self.turn else value

    def short_way(self, difference: float) -> float:
        return math.remainder(difference, self.turn) if self.turn else difference


@dataclass(frozen=True, slots=True)
class Group:
    """Outputs or inputs that are sent together, by their places in the model."""

    name: str
    channels: tuple[int, ...]
    threshold: float
    every: int = 1  # a sensor group is read on the ticks that this divides
    gate: float | None = None
    stuck_ticks: int | None = None  # it has failed once its readings have not changed for this long


@dataclass(frozen=True, slots=True)
class OffsetLimit:
    state: int  # the bias's place
    largest: float
    owner: int  # the rank of the agent with that input or output


@dataclass(frozen=True, slots=True)
class Setpoint:
    """`channel` has its name and range, its output's resolution, and as `safe` its first value."""

    channel: Channel
    output: int  # with `ratios`, the first of them
    owner: int  # a rank
    step: float  # the most that its ramp moves in a tick
    feedforward: bool = False
    ratios: tuple[tuple[int, float], ...] = ()  # of a speed: each output's rate, for a value of 1

    @property
    def outputs(self) -> list[int]:
        return [output for output, _ in self.ratios] or [self.output]

    @property
    def name(self) -> str:
        return self.channel.name

    def refusal(self, value: float) -> str | None:
        """Why it cannot take this value, with the cure."""
        channel = self.channel
        low, high = channel.low * channel.resolution, channel.high * channel.resolution
        if low - channel.resolution / 2 <= value <= high + channel.resolution / 2:
            return None
        return (
            f"{value:g} is outside the range of {self.name}. "
            f"Give a value from {low:g} to {high:g}{' ' * bool(channel.unit)}{channel.unit}."
        )


@dataclass(frozen=True)
class Turns:
    """With outputs that wrap, states that differ by whole turns are the same.

    Each row is for one such output. Their columns are the model's own states, and then zeros.
    """

    outputs: tuple[int, ...]
    shifts: Array  # what one turn adds to the state
    counts: Array  # how many turns a state stands for
    lowest: Array  # that number at the low end of the range
    wanted: Array | None = None  # the same for the controller's aim, as a matrix on the references

    def within_range(self, x: Array) -> Array:
        n = len(x)
        return x - np.floor(self.counts[:, :n] @ x - self.lowest) @ self.shifts[:, :n]

    def nearest(self, x: Array, to: Array) -> Array:
        """The last axis has all states, or only the model's own."""
        n = x.shape[-1]
        return x - np.round((x - to) @ self.counts[:, :n].T) @ self.shifts[:, :n]

    def nearest_to_aim(self, x: list[float], references: list[float]) -> list[float]:
        """So that the controller goes the short way round."""
        ahead = self.counts.dot(x) - (0.0 if self.wanted is None else self.wanted.dot(references))
        nearest: list[float] = (x - ahead.round() @ self.shifts).tolist()
        return nearest


@dataclass(frozen=True)
class Noise:
    """What a Kalman design assumes, and the standard deviations by tick of the cycle."""

    Q: Array
    R: Array
    state_std: Array
    innovation_std: Array


@dataclass(frozen=True)
class Step:
    """The observer on one tick of its cycle."""

    L: Array
    error_dynamics: Array  # (I - LC)A, which carries the distance from the centralized estimate
    input_error_gain: Array  # (I - LC)B, through which an untold input enters that distance


@dataclass(frozen=True, slots=True)
class Member:
    """An agent, as the file describes it. `rank` is its place in order of id."""

    name: str
    id: int
    rank: int
    sensors: tuple[Group, ...]
    actuators: tuple[Group, ...]

    @property
    def outputs(self) -> list[int]:
        return [channel for group in self.sensors for channel in group.channels]

    def outputs_of(self, groups: int) -> list[int]:
        """Bit i of the mask stands for sensor group i."""
        return [i for bit, g in enumerate(self.sensors) if groups >> bit & 1 for i in g.channels]

    @property
    def inputs(self) -> list[int]:
        return [channel for group in self.actuators for channel in group.channels]

    @property
    def speaks(self) -> bool:
        """Whether the others' estimates depend on this agent."""
        return bool(self.sensors or self.actuators)


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """A network file after validation. Get one from `load_network`.

    A, B, C, L and F are discrete, at `rate_hz`, with u = F x. F is None without a controller.
    They have further states after `states`: the biases of `controller.offset_free`, and the last
    tick's inputs, for `model.D`, `observer.input_delay_s` or a measured input.
    With sensors that are not read on every tick, L is that of tick 0.
    """

    source: str
    file: NetworkFile
    name: str
    rate_hz: float
    fingerprint: int
    states: tuple[State, ...]
    outputs: tuple[Channel, ...]
    inputs: tuple[Channel, ...]
    agents: tuple[Member, ...]
    A: Array
    B: Array
    C: Array
    L: Array
    F: Array | None
    x0: Array
    setpoints: tuple[Setpoint, ...] = ()
    biases: tuple[State, ...] = ()
    delayed_inputs: tuple[State, ...] = ()
    N: Array | None = None  # u = F x + N r, for the references r of `setpoints.reference_columns`
    inputs_at_rest: Array | None = None  # the u that holds each set-point
    later_gains: tuple[Array, ...] = ()  # L on the cycle's other ticks
    noise: Noise | None = None
    offset_limits: tuple[OffsetLimit, ...] = ()
    turns: Turns | None = None

    def __repr__(self) -> str:
        return f"<Network {self.name!r} from {self.source}>"

    @cached_property
    def operating_point(self) -> Array:
        return np.array([state.operating_point for state in self.states])

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return tuple(state.name for state in self.states)

    @cached_property
    def all_states(self) -> tuple[State, ...]:
        return self.states + self.biases + self.delayed_inputs

    @cached_property
    def followers(self) -> frozenset[int]:
        """The ranks of the agents that are firmware, and so never lead."""
        return frozenset(self.agent(each.name).rank for each in self.file.agents if each.firmware)

    @cached_property
    def has_feedforward(self) -> bool:
        return any(each.feedforward for each in self.setpoints)

    @cached_property
    def geared(self) -> list[tuple[int, int, float]]:
        """For each output that follows a speed: that set-point's place, its own, and its ratio."""
        return [(j, *each) for j, setpoint in enumerate(self.setpoints) for each in setpoint.ratios]

    @cached_property
    def cycle(self) -> tuple[Step, ...]:
        """Tick k takes the step k mod its length. That is 1, unless sensors have `every`."""
        A, B, C = self.A, self.B, self.C
        return tuple(Step(L, A - L @ C @ A, B - L @ C @ B) for L in (self.L, *self.later_gains))

    @cached_property
    def error_dynamics(self) -> Array:
        """What carries the distance from the centralized estimate through a cycle: (I - LC)A."""
        steps = [step.error_dynamics for step in self.cycle]
        return reduce(lambda before, step: step @ before, steps[1:] + steps[:1])

    @property
    def input_error_gain(self) -> Array:
        """(I - LC)B on tick 0."""
        return self.cycle[0].input_error_gain

    @cached_property
    def observer_radius(self) -> float:
        """The spectral radius of (I - LC)A, per tick."""
        return float(_radius(self.error_dynamics) ** (1 / len(self.cycle)))

    @cached_property
    def closed_loop_radius(self) -> float | None:
        """The spectral radius of A + BF, with the biases left out, as no input moves them."""
        if self.F is None:
            return None
        moved = self.unbiased
        return _radius((self.A + self.B @ self.F)[np.ix_(moved, moved)])

    @property
    def unbiased(self) -> list[int]:
        """The places of all states but the biases."""
        n = len(self.states)
        return [i for i in range(len(self.A)) if not n <= i < n + len(self.biases)]

    @cached_property
    def plants(self) -> dict[float, Any]:
        """The simulated plant's matrices, by delay."""
        return {}

    @cached_property
    def every(self) -> dict[str, int]:
        """By output name: it is read on the ticks that this divides."""
        groups = [group for agent in self.agents for group in agent.sensors]
        return {self.outputs[i].name: group.every for group in groups for i in group.channels}

    def counts(self, values: Sequence[float]) -> list[int | None]:
        """Of all outputs. A group with a value out of range has none."""
        pairs = list(zip(self.outputs, values, strict=True))
        counts: list[int | None] = [c.count(y) if c.in_range(y) else None for c, y in pairs]
        for group in (g for a in self.agents for g in a.sensors) if None in counts else ():
            if any(counts[i] is None for i in group.channels):
                for i in group.channels:
                    counts[i] = None
        return counts

    def by_state(self, values: Array) -> dict[str, float]:
        return dict(zip(self.state_names, values[: len(self.states)].tolist(), strict=True))

    def absolute(self, estimate: Sequence[float]) -> Array:
        """The model's own states of an estimate, with their operating point."""
        return self.operating_point + np.asarray(estimate[: len(self.states)], dtype=np.float64)

    def split_inputs(self, member: Member) -> tuple[list[int], list[int]]:
        """The places of the inputs that an agent drives, and of those that it reads."""
        driven = [i for i in member.inputs if not self.inputs[i].measured]
        return driven, [i for i in member.inputs if self.inputs[i].measured]

    def driven_by(self, member: Member) -> tuple[list[Channel], list[Channel]]:
        """What an agent needs sensors for, and actuators."""
        driven, read = ([self.inputs[i] for i in places] for places in self.split_inputs(member))
        return [self.outputs[i] for i in member.outputs] + read, driven

    def agent(self, name: str) -> Member:
        for member in self.agents:
            if member.name == name:
                return member
        cure = suggest(name, (member.name for member in self.agents))
        raise InputError(f"{self.source} has no agent {name!r}. {cure}")
