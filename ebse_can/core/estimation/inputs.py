"""How inputs are computed, when they are told, and what the others assume in between."""

from collections.abc import Callable
from math import isnan
from operator import attrgetter, mul
from typing import Any

import numpy as np

from ebse_can.core.estimation import equations
from ebse_can.core.estimation.kernels import ControlKernel
from ebse_can.core.estimation.tick import Applied, Held, Tick, Vector, is_whole
from ebse_can.network.model import Group, Member, Network
from ebse_can.wire.messages import Field, Framing, Kind, Message, Update
from ebse_can.wire.packing import Packer, channel_terms


class HeldInputs:
    """The paper's way: an input stays at its last told value."""

    _extra: tuple[Field, ...] = ()

    def __init__(self, network: Network, framing: Framing) -> None:
        self._channels, self._turns = network.inputs, network.turns
        self._rows: list[Vector] = []
        if network.F is not None:
            self._rows = (
                network.F if network.N is None else np.hstack([network.F, network.N])
            ).tolist()
        self._packers = [
            Packer(Kind.INPUT, agent, network.inputs, framing, len(network.agents), self._extra)
            for agent in network.agents
        ]
        self._terms = channel_terms(self.messages, network.inputs)
        self.at_rest: Held = [each.safe - each.operating_point for each in network.inputs]

    @property
    def messages(self) -> list[Message]:
        return [message for packer in self._packers for message in packer.messages]

    def worst_case(self, cost: Callable[[Message], int]) -> list[Message]:
        return [message for packer in self._packers for message in packer.worst_case(cost)]

    def command(self, inputs: list[int], tick: Tick) -> Vector:
        """These inputs of u = sat(F x̂ + N r), as absolute values that the wire can carry."""
        x, references = tick.estimate, tick.setpoints.references
        x = self._turns.nearest_to_aim(x, references) if self._turns else x
        values, given = [], x + references
        for i in inputs:
            channel, wanted = self._channels[i], sum(map(mul, self._rows[i], given))
            values.append(channel.count(wanted + channel.operating_point) * channel.resolution)
        return values

    def as_known(self, i: int, value: float) -> float:
        """An absolute input as the deviation that the centralized observer is given."""
        channel = self._channels[i]
        return channel.count(value) * channel.resolution - channel.operating_point

    def held_from(self, values: Vector) -> Held:
        """A reset's held inputs, back in the whole counts that they were told as."""
        return [
            rest if isnan(value) else c.deviation(c.count(value + c.operating_point))
            for c, value, rest in zip(self._channels, values, self.at_rest, strict=True)
        ]

    def expect(self, tick: Tick) -> tuple[Vector, Held]:
        """û(k), and what is held after this tick's frames."""
        held = tick.reset.held if tick.reset else tick.held
        if frames := tick.input_frames:
            held, terms = held.copy(), self._terms
            for message, counts in frames.items():
                if not message.parts or is_whole(message, frames):
                    for place, i, resolution, point in terms[message]:
                        held[i] = counts[place] * resolution - point
        return held, held  # type: ignore[return-value]  # all of them are held

    def are_predicted(self, tick: Tick) -> bool:
        """Whether the others take every input to be what the controller asks for."""
        return False

    def decide(self, agent: Member, tick: Tick, hold: bool, announce: bool) -> list[Update]:
        """The frames that tell what was applied. `hold`: it no longer follows the controller."""
        applied = tick.applied
        assert applied is not None
        chosen = self._choose(agent.actuators, tick, applied, hold, announce)
        if not chosen:
            return []
        channels, extra = self._channels, (int(hold),) * len(self._extra)
        updates = []
        for message in self._packers[agent.rank].pack(chosen):
            counts = [
                channels[i].count(applied[i] + channels[i].operating_point)
                for i in message.channels
            ]
            updates.append((message, (*counts, *extra)))
        return updates

    def _choose(
        self, groups: tuple[Group, ...], tick: Tick, applied: Applied, hold: bool, announce: bool
    ) -> tuple[int, ...]:
        held: Any = tick.held
        chosen = []
        for i, group in enumerate(groups):
            threshold = group.threshold * (1 - tick.tightening)
            always = announce or not group.threshold
            if always or equations.triggers(untold(group, applied, held), threshold):
                chosen.append(i)
        return tuple(chosen)


class PredictedInputs(HeldInputs):
    """Every agent computes u = sat(F x̂) itself. An actuator speaks when it did something else.

    A told value counts for its own tick, and stays in force only if its `held` bit is set,
    or the input is a measured one.
    """

    _extra = (Field("held", 1),)

    def __init__(self, network: Network, framing: Framing) -> None:
        super().__init__(network, framing)
        assert network.F is not None
        self._limits = [(c.deviation(c.low), c.deviation(c.high)) for c in network.inputs]
        self._controller = ControlKernel(network.F, network.N, self._limits, network.turns)
        self._none_held: Held = [None] * len(network.inputs)
        if network.file.bus.overbook:  # or all would have to say at tick 0 that they control
            rests = zip(self.at_rest, network.inputs, strict=True)
            self.at_rest = [rest if channel.measured else None for rest, channel in rests]

    def command(self, inputs: list[int], tick: Tick) -> Vector:
        # Not rounded: a rounding that two processors take differently would split them.
        control = self._controller.control(tick.estimate, tick.setpoints.references)
        return [control[i] + self._channels[i].operating_point for i in inputs]

    def as_known(self, i: int, value: float) -> float:
        low, high = self._limits[i]
        return min(max(value - self._channels[i].operating_point, low), high)

    def held_from(self, values: Vector) -> Held:
        counted = super().held_from(values)
        return [None if isnan(value) else h for value, h in zip(values, counted, strict=True)]

    def expect(self, tick: Tick) -> tuple[Vector, Held]:
        held = tick.reset.held if tick.reset else tick.held
        if not (frames := tick.input_frames):
            return self._assumed(tick, held), held
        held, told = held.copy(), {}
        for message in sorted(frames, key=attrgetter("id")):
            if not message.parts or is_whole(message, frames):
                counts = frames[message]
                hold = counts[-1]
                for place, i, resolution, point in self._terms[message]:
                    told[i] = counts[place] * resolution - point
                    held[i] = told[i] if hold or self._channels[i].measured else None
        expected = self._assumed(tick, held).copy()
        for i, value in told.items():
            expected[i] = value
        return expected, held

    def are_predicted(self, tick: Tick) -> bool:
        return tick.held == self._none_held

    def _assumed(self, tick: Tick, held: Held) -> Vector:
        control = self._controller.control(tick.estimate, tick.setpoints.references)
        if held == self._none_held:
            return control
        return [u if h is None else h for u, h in zip(control, held, strict=True)]

    def _choose(
        self, groups: tuple[Group, ...], tick: Tick, applied: Applied, hold: bool, announce: bool
    ) -> tuple[int, ...]:
        assumed, chosen = self._assumed(tick, tick.held), []
        for i, group in enumerate(groups):
            first = group.channels[0]
            threshold = group.threshold or self._channels[first].resolution
            mode_changed = not self._channels[first].measured and hold == (tick.held[first] is None)
            moved = equations.triggers(untold(group, applied, assumed), threshold)
            if announce or mode_changed or moved:
                chosen.append(i)
        return tuple(chosen)


def untold(group: Group, applied: Applied, assumed: Vector) -> Vector:
    """u - û of one group."""
    return [applied[i] - assumed[i] for i in group.channels]
