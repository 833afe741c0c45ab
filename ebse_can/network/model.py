"""The validated network.

Matrices act on deviations from the operating point. A *count* is a value on the wire: a whole
multiple of its channel's resolution.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ebse_can.errors import InputError, suggest
from ebse_can.network.schema import NetworkFile

Array: TypeAlias = NDArray[np.float64]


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


@dataclass(frozen=True, slots=True)
class Group:
    """Outputs or inputs that are sent together, by their places in the model."""

    name: str
    channels: tuple[int, ...]
    threshold: float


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

    def __repr__(self) -> str:
        return f"<Network {self.name!r} from {self.source}>"

    @cached_property
    def operating_point(self) -> Array:
        return np.array([state.operating_point for state in self.states])

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return tuple(state.name for state in self.states)

    @cached_property
    def error_dynamics(self) -> Array:
        """(I - LC)A, which carries the distance from the centralized estimate."""
        return self.A - self.L @ self.C @ self.A

    @cached_property
    def input_error_gain(self) -> Array:
        """(I - LC)B, through which an untold input enters that distance."""
        return self.B - self.L @ self.C @ self.B

    def by_state(self, values: Array) -> dict[str, float]:
        return dict(zip(self.state_names, values.tolist(), strict=True))

    def driven_by(self, member: Member) -> tuple[list[Channel], list[Channel]]:
        """What an agent needs sensors for, and actuators. With no controller, inputs are read."""
        outputs = [self.outputs[i] for i in member.outputs]
        inputs = [self.inputs[i] for i in member.inputs]
        return (outputs + inputs, []) if self.F is None else (outputs, inputs)

    def agent(self, name: str) -> Member:
        for member in self.agents:
            if member.name == name:
                return member
        cure = suggest(name, (member.name for member in self.agents))
        raise InputError(f"{self.source} has no agent {name!r}. {cure}")
