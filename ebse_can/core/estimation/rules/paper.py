"""The paper's rule: send a group when the norm of its innovation reaches its threshold."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ebse_can.core.estimation import equations
from ebse_can.core.estimation.bounds import group_gains, partial_sums
from ebse_can.core.estimation.inputs import HeldInputs, untold
from ebse_can.core.estimation.rules.base import Rule, Trigger
from ebse_can.core.estimation.tick import Tick, Vector, is_whole
from ebse_can.network.model import Array, Group, Member, Network
from ebse_can.wire.messages import Framing, Kind, Message, Update
from ebse_can.wire.packing import Packer, channel_terms


class PaperRule(Rule):
    most_tightening = 1.0

    def __init__(self, network: Network, framing: Framing) -> None:
        super().__init__(network, framing)
        self.inputs = HeldInputs(network, framing)
        self.packers = [
            Packer(Kind.MEASUREMENT, agent, network.outputs, framing, len(network.agents))
            for agent in network.agents
        ]
        self._terms = channel_terms(self.messages, network.outputs)
        self._wrapping = [(i, output) for i, output in enumerate(network.outputs) if output.turn]

    @property
    def messages(self) -> list[Message]:
        return [message for packer in self.packers for message in packer.messages]

    def worst_case(self, cost: Callable[[Message], int]) -> list[Message]:
        return [message for packer in self.packers for message in packer.worst_case(cost)]

    def trigger(self, agent: Member, depth: int) -> Trigger:
        return _InnovationTrigger(self.network, agent, self.packers[agent.rank], depth)

    def told(self, message: Message) -> tuple[int, ...]:
        return message.channels

    def surprises(self, tick: Tick) -> Iterator[tuple[Group, float]]:
        innovation = self._innovation(tick)
        for sender in {message.sender for message in tick.sensor_frames}:
            for group in self.network.agents[sender].sensors:
                if size := sum(innovation[i] ** 2 for i in group.channels):
                    yield group, size

    @cached_property
    def _gains(self) -> Array:
        return group_gains(self.network)

    def _thresholds(self, agents: Sequence[Member]) -> Array:
        everyone = self.network.agents
        return np.array(
            [g.threshold * (a in agents) for a in everyone for g in a.sensors]
            + [g.threshold * (a in agents) for a in everyone for g in a.actuators]
        )

    def bound(self, agents: Sequence[Member]) -> Array:
        bound: Array = (self._gains @ self._thresholds(agents)).max(axis=0)
        return bound

    def bound_of(self, rows: Array) -> Array:
        """States that the sensors cannot tell apart have wide bounds, but their sum has not."""
        gains = group_gains(self.network, rows) @ self._thresholds(self.network.agents)
        bound: Array = np.minimum(gains.max(axis=0), super().bound_of(rows))
        return bound

    def slack(self, agents: Sequence[Member], ticks: int) -> Array:
        return partial_sums(self.network, self._thresholds(agents), ticks)

    def _absorb(self, tick: Tick) -> Vector:
        return self.observer.correct(tick.prior, self._innovation(tick), tick.number)

    def _innovation(self, tick: Tick) -> Vector:
        """0 for an output that was not sent."""
        frames, predicted = tick.sensor_frames, tick.predicted
        innovation = [0.0] * len(predicted)
        for message, counts in frames.items():
            if not message.parts or is_whole(message, frames):
                for place, i, resolution, point in self._terms[message]:
                    innovation[i] = counts[place] * resolution - point - predicted[i]
        for i, output in self._wrapping:
            innovation[i] = output.short_way(innovation[i])
        return innovation


class _InnovationTrigger(Trigger):
    def __init__(self, network: Network, agent: Member, packer: Packer, depth: int) -> None:
        self._outputs, self._depth = network.outputs, depth
        self._agent, self._packer, self._cycle = agent, packer, network.cycle
        self._overshoot: list[Array] = []
        self._counted: dict[tuple[int, Group], float] = {}  # by tick, as a replay comes by again
        outputs = network.outputs
        self._groups = [
            (
                [
                    (i, outputs[i].resolution, outputs[i].operating_point, outputs[i].turn)
                    for i in group.channels
                ],
                group.threshold,
            )
            for group in agent.sensors
        ]

    def _surprising(self, tick: Tick) -> tuple[int, ...]:
        samples, predicted, chosen = tick.samples, tick.predicted, []
        if samples is None:
            return ()
        for number, (channels, threshold) in enumerate(self._groups):
            innovation = []
            for i, resolution, point, turn in channels:
                if (count := samples[i]) is None:
                    break
                difference = count * resolution - point - predicted[i]
                innovation.append(math.remainder(difference, turn) if turn else difference)
            else:
                if equations.triggers(innovation, threshold * (1 - tick.tightening)):
                    chosen.append(number)
        return tuple(chosen)

    def decide(self, previous: Tick | None, tick: Tick) -> tuple[list[Update], bool]:
        if not (chosen := self._surprising(tick)):
            return [], True
        counts: Any = tick.samples
        messages = self._packer.pack(chosen)
        return [(m, tuple([counts[i] for i in m.channels])) for m in messages], True

    def review(self, previous: Tick | None, tick: Tick) -> bool:
        step, frames, enough = self._cycle[tick.number % len(self._cycle)], tick.sensor_frames, True
        for group in self._agent.sensors if tick.samples is not None else ():
            first = group.channels[0]
            if not any(first in m.channels and is_whole(m, frames) for m in frames):
                enough &= self._check(tick, group, self._unsent(tick, group), step.L)
        if previous is not None and previous.applied is not None:
            for group in self._agent.actuators:
                difference = untold(group, previous.applied, previous.expected)
                enough &= self._check(previous, group, difference, step.input_error_gain)
        return enough

    def _unsent(self, tick: Tick, group: Group) -> Vector:
        assert tick.samples is not None
        outputs, samples = self._outputs, tick.samples
        read = {i: outputs[i].deviation(c) for i in group.channels if (c := samples[i]) is not None}
        if tick.gated and group.channels[0] in tick.gated:
            read = {i: tick.gated[i] for i in group.channels}
        return [outputs[i].short_way(value - tick.predicted[i]) for i, value in read.items()]

    def _check(self, tick: Tick, group: Group, difference: Vector, gain: Array) -> bool:
        excess = math.hypot(*difference) - group.threshold * (1 - tick.tightening)
        if excess <= 0:
            return True
        if (more := excess - self._counted.get((tick.number, group), 0.0)) > 0:
            self._overshoot.append(gain[:, group.channels] * more)
            self._counted[tick.number, group] = excess
            if len(self._counted) > self._depth * len(self._agent.sensors + self._agent.actuators):
                del self._counted[min(self._counted, key=lambda key: key[0])]
        return False

    def take_overshoot(self) -> list[Array]:
        overshoot, self._overshoot = self._overshoot, []
        return overshoot
