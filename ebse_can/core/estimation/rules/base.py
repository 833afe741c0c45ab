"""The one interface between a trigger rule and the rest of the core."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ebse_can.core.estimation.inputs import HeldInputs
from ebse_can.core.estimation.kernels import ObserverKernel
from ebse_can.core.estimation.setpoints import SetpointRamps
from ebse_can.core.estimation.tick import Tick, Vector
from ebse_can.network.model import Array, Group, Member, Network
from ebse_can.wire.messages import Framing, Message, Update

# An unstable model that runs unmeasured must still give numbers that a reset can carry.
LARGEST_ESTIMATE = 1e18
_LIMIT_EVERY_TICKS = 16


class Trigger(ABC):
    """One agent's side of a rule. `previous` is None on the first tick.

    It lowers its thresholds by each tick's `tightening`.
    """

    def take_overshoot(self) -> list[Array]:
        """Since the last call: what went untold beyond the thresholds, and no later frame will
        make up for. Each column moved the distance by at most itself, either way."""
        return []

    def share(self, tick: int) -> Vector | None:
        """Our known part of the distance from the centralized estimate, if the rule keeps one."""
        return None

    @abstractmethod
    def decide(self, previous: Tick | None, tick: Tick) -> tuple[list[Update], bool]:
        """What to send, given the tick's prediction and samples, and whether that is enough."""

    @abstractmethod
    def review(self, previous: Tick | None, tick: Tick) -> bool:
        """Follow a tick that was recomputed or skipped. False: what we sent was not enough."""


class Rule(ABC):
    """The side of a rule that all agents share."""

    inputs: HeldInputs
    most_tightening: float
    """The largest part of its thresholds that an agent can give up."""

    def __init__(self, network: Network, framing: Framing) -> None:
        self.network = network
        self.framing = framing
        self.observer = ObserverKernel(network)
        self.setpoints = SetpointRamps(network, framing)

    @property
    @abstractmethod
    def messages(self) -> list[Message]:
        """Every message that an agent may send after sampling."""

    @abstractmethod
    def worst_case(self, cost: Callable[[Message], int]) -> list[Message]:
        """The costliest of their combinations that one tick can bring."""

    @abstractmethod
    def trigger(self, agent: Member, depth: int) -> Trigger:
        """A trigger that can follow a replay of up to `depth` ticks."""

    @abstractmethod
    def told(self, message: Message) -> tuple[int, ...]:
        """The outputs that count as sent when this message is."""

    @abstractmethod
    def surprises(self, tick: Tick) -> Iterator[tuple[Group, float]]:
        """The sensor groups that a tick's frames speak for, with their squared innovations."""

    @abstractmethod
    def bound(self, agents: Sequence[Member]) -> Array:
        """By state: the most that these agents' silence can add to the distance."""

    @abstractmethod
    def slack(self, agents: Sequence[Member], ticks: int) -> Array:
        """By tick and state: how much of that is gone after telling all for 0, 1, ... ticks."""

    @property
    def largest_distance(self) -> Array:
        """The bound, with a size that is seldom passed for a state that has none."""
        return self.bound(self.network.agents)

    def bound_of(self, rows: Array) -> Array:
        """The same for these combinations of the states."""
        return np.abs(rows) @ self.largest_distance

    def lost_with(self, agent: Member) -> Array | None:
        """By state: the part of the distance that nobody can account for if this agent dies."""
        return None

    def reachable_worst_case(self, cost: Callable[[Message], int]) -> list[Message]:
        """`worst_case`, less the frames that no signal within range can bring."""
        return self.worst_case(cost)

    def owes_more(self, values: tuple[int, ...]) -> bool:
        """Whether a frame with these values says that it was not enough."""
        return False

    @abstractmethod
    def _absorb(self, tick: Tick) -> Vector:
        """The prior, corrected by the tick's frames, whatever order they came in."""

    def predict(self, previous: Tick | None, tick: Tick) -> None:
        if previous is None:
            tick.prior, tick.predicted = self.observer.start
            tick.held = self.inputs.at_rest
        else:
            previous.expected, tick.held = self.inputs.expect(previous)
            tick.prior, tick.predicted = self.observer.predict(previous.estimate, previous.expected)
        if self.setpoints.messages:
            tick.setpoints = self.setpoints.advance(previous, tick)

    def correct(self, tick: Tick) -> None:
        estimate = self._absorb(tick) if tick.sensor_frames else tick.prior
        if not tick.number % _LIMIT_EVERY_TICKS and max(map(abs, estimate)) > LARGEST_ESTIMATE:
            estimate = [max(-LARGEST_ESTIMATE, min(LARGEST_ESTIMATE, x)) for x in estimate]
        if tick.reset:
            tick.replaced, estimate = estimate, tick.reset.estimate
            tick.setpoints = tick.reset.setpoints
        tick.estimate = estimate
