"""The paper's rule: send a group when the norm of its innovation reaches its threshold."""

import math
from collections.abc import Callable
from typing import cast

from ebse_can.core.estimation import equations
from ebse_can.core.estimation.inputs import HeldInputs, untold
from ebse_can.core.estimation.rules.base import Rule, Trigger
from ebse_can.core.estimation.tick import Tick, Vector, is_whole
from ebse_can.network.model import Member, Network
from ebse_can.wire.messages import Framing, Kind, Message, Update
from ebse_can.wire.packing import Packer, channel_terms


class PaperRule(Rule):
    forgives = False

    def __init__(self, network: Network, framing: Framing) -> None:
        super().__init__(network, framing)
        self.inputs = HeldInputs(network, framing)
        self.packers = [
            Packer(Kind.MEASUREMENT, agent, network.outputs, framing, len(network.agents))
            for agent in network.agents
        ]
        self._terms = channel_terms(self.messages, network.outputs)

    @property
    def messages(self) -> list[Message]:
        return [message for packer in self.packers for message in packer.messages]

    def worst_case(self, cost: Callable[[Message], int]) -> list[Message]:
        return [message for packer in self.packers for message in packer.worst_case(cost)]

    def trigger(self, agent: Member, depth: int) -> Trigger:
        return _InnovationTrigger(self.network, agent, self.packers[agent.rank])

    def told(self, message: Message) -> tuple[int, ...]:
        return message.channels

    def _absorb(self, tick: Tick) -> Vector:
        frames, predicted = tick.sensor_frames, tick.predicted
        innovation = [0.0] * len(predicted)
        for message, counts in frames.items():
            if not message.parts or is_whole(message, frames):
                for place, i, resolution, point in self._terms[message]:
                    innovation[i] = counts[place] * resolution - point - predicted[i]
        return self.observer.correct(tick.prior, innovation)


class _InnovationTrigger(Trigger):
    def __init__(self, network: Network, agent: Member, packer: Packer) -> None:
        self._agent, self._packer = agent, packer
        outputs = network.outputs
        self._groups = [
            (
                [(i, outputs[i].resolution, outputs[i].operating_point) for i in group.channels],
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
            for i, resolution, point in channels:
                if (count := samples[i]) is None:
                    break
                innovation.append(count * resolution - point - predicted[i])
            else:
                if equations.triggers(innovation, threshold):
                    chosen.append(number)
        return tuple(chosen)

    def decide(self, previous: Tick | None, tick: Tick) -> tuple[list[Update], bool]:
        if not (chosen := self._surprising(tick)):
            return [], True
        counts = cast("list[int]", tick.samples)
        messages = self._packer.pack(chosen)
        return [(m, tuple([counts[i] for i in m.channels])) for m in messages], True

    def review(self, previous: Tick | None, tick: Tick) -> bool:
        frames = tick.sensor_frames
        for number in self._surprising(tick):
            first = self._agent.sensors[number].channels[0]
            if not any(first in m.channels and is_whole(m, frames) for m in frames):
                return False
        if previous is None or previous.applied is None:
            return True
        return all(
            math.hypot(*untold(group, previous.applied, previous.expected)) <= group.threshold
            for group in self._agent.actuators
        )
