"""The budget rule: each agent keeps its share of the distance within its part of the tolerance."""

from collections.abc import Callable
from operator import truediv

import numpy as np

from ebse_can.core.estimation.rules.base import Trigger
from ebse_can.core.estimation.rules.shares import ShareRule, ShareTrigger
from ebse_can.core.estimation.rules.split import Budget, corrected_states, largest_jump
from ebse_can.core.estimation.tick import Frames, Tick, Vector
from ebse_can.network.model import Member, Network
from ebse_can.wire.messages import Field, Framing, Kind, Message, Update
from ebse_can.wire.packing import split


class BudgetRule(ShareRule):
    """A correction has a digit for every state."""

    def __init__(self, network: Network, framing: Framing) -> None:
        super().__init__(network, framing)
        self.scales = {
            rank: [self._messages(rank, budget, scale) for scale in range(budget.scales)]
            for rank, budget in self.budgets.items()
        }

    def _messages(self, rank: int, budget: Budget, scale: int) -> list[Message]:
        """The scale is in the ID, so that the DBC gives every correction its physical value."""
        factor = budget.radix**scale
        fields = [
            Field(state.name, budget.digit_bits, state.unit, step * factor, signed=True)
            for state, step in zip(corrected_states(self.network), budget.steps, strict=False)
        ]
        pieces = split(fields, self.framing.room_bits)
        name = f"{self.network.agents[rank].name}_correction" + (f"_x{factor}" if scale else "")
        return [
            Message(
                Kind.CORRECTION,
                rank,
                f"{name}_{part}" if len(pieces) > 1 else name,
                self.framing.header,
                tuple(fields[piece]),
                tuple(range(len(fields))[piece]),
            )
            for part, piece in enumerate(pieces, start=1)
        ]

    @property
    def messages(self) -> list[Message]:
        return [m for scales in self.scales.values() for messages in scales for m in messages]

    def worst_case(self, cost: Callable[[Message], int]) -> list[Message]:
        return self.messages

    def reachable_worst_case(self, cost: Callable[[Message], int]) -> list[Message]:
        """A frame whose digits are all 0 is not sent, as for states that are far from the agent."""
        reachable = []
        for rank, scales in self.scales.items():
            agent = self.network.agents[rank]
            carried = [np.abs(s.error_dynamics) @ self.lost_with(agent) for s in self.network.cycle]
            largest = np.max(carried, axis=0) + largest_jump(self.network, agent)
            reachable += [
                message
                for messages in scales
                for message in messages
                if (largest[list(message.channels)] >= [f.scale / 2 for f in message.body]).any()
            ]
        return reachable

    def total(self, frames: Frames) -> Vector:
        total = [0.0] * len(self.network.A)
        for message in sorted(frames, key=lambda each: each.id):
            for i, field, digit in zip(
                message.channels, message.body, frames[message], strict=True
            ):
                total[i] += digit * field.scale
        return total

    def _trigger(self, agent: Member, depth: int) -> Trigger:
        return _DenseTrigger(self, agent, depth)


class _DenseTrigger(ShareTrigger):
    def __init__(self, rule: BudgetRule, agent: Member, depth: int) -> None:
        super().__init__(rule, agent, depth)
        self._scales = rule.scales[agent.rank]
        self._steps = self._budget.steps[: len(corrected_states(rule.network))]

    def _correct(self, share: Vector, tick: Tick) -> tuple[list[Update], Vector, bool]:
        updates: list[Update] = []
        if over := self._over(share, tick):
            budget, scale = self._budget, 0
            peak, largest = max(map(abs, map(truediv, share, self._steps))), budget.radix - 1
            while scale < budget.scales - 1 and peak >= (largest + 0.5) * budget.radix**scale:
                scale += 1
            # What a coarse correction leaves over is sent at the next finer scale.
            while scale >= 0 and over:
                frames = _digits(share, self._scales[scale], largest)
                share = self._less(share, frames)
                updates += frames.items()
                scale, over = scale - 1, self._over(share, tick)
        return updates, share, not over


def _digits(share: Vector, messages: list[Message], largest: int) -> Frames:
    frames = {}
    for message in messages:
        digits = tuple(
            round(max(-largest, min(largest, share[i] / field.scale)))
            for i, field in zip(message.channels, message.body, strict=True)
        )
        if any(digits):
            frames[message] = digits
    return frames
