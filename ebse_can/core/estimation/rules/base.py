"""The one interface between a trigger rule and the rest of the core."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from ebse_can.core.estimation.inputs import HeldInputs
from ebse_can.core.estimation.kernels import ObserverKernel
from ebse_can.core.estimation.tick import Tick, Vector
from ebse_can.network.model import Member, Network
from ebse_can.wire.messages import Framing, Message, Update

# An unstable model that runs unmeasured must still give numbers that a reset can carry.
LARGEST_ESTIMATE = 1e18
_LIMIT_EVERY_TICKS = 16


class Trigger(ABC):
    """One agent's side of a rule. `previous` is None on the first tick."""

    @abstractmethod
    def decide(self, previous: Tick | None, tick: Tick) -> tuple[list[Update], bool]:
        """What to send, given the tick's prediction and samples, and whether that is enough."""

    @abstractmethod
    def review(self, previous: Tick | None, tick: Tick) -> bool:
        """Follow a tick that was recomputed or skipped. False: what we sent was not enough."""


class Rule(ABC):
    """The side of a rule that all agents share."""

    inputs: HeldInputs
    forgives: bool
    """Whether the next frame makes up in full for one that should have been sent."""

    def __init__(self, network: Network, framing: Framing) -> None:
        self.network = network
        self.framing = framing
        self.observer = ObserverKernel(network)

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
    def _absorb(self, tick: Tick) -> Vector:
        """The prior, corrected by the tick's frames, whatever order they came in."""

    def predict(self, previous: Tick | None, tick: Tick) -> None:
        if previous is None:
            tick.prior, tick.predicted = self.observer.start
            tick.held = self.inputs.at_rest
        else:
            previous.expected, tick.held = self.inputs.expect(previous)
            tick.prior, tick.predicted = self.observer.predict(previous.estimate, previous.expected)

    def correct(self, tick: Tick) -> None:
        estimate = self._absorb(tick) if tick.sensor_frames else tick.prior
        if not tick.number % _LIMIT_EVERY_TICKS and max(map(abs, estimate)) > LARGEST_ESTIMATE:
            estimate = [max(-LARGEST_ESTIMATE, min(LARGEST_ESTIMATE, x)) for x in estimate]
        if tick.reset:
            tick.replaced, estimate = estimate, tick.reset.estimate
        tick.estimate = estimate
