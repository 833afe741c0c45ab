"""The budget rule: each agent keeps its share of the error within its part of the tolerance.

The share is z(k) = Ā z(k-1) + (I-LC)B (u - û)(k-1) + L (y - C x̂(k|k-1)) - c(k), over the agent's
own outputs and inputs, and the shares sum to the distance from the centralized estimate.
docs/budget-trigger.md derives it.
"""

from collections.abc import Callable
from operator import add, ge, sub, truediv

from ebse_can.core.estimation.inputs import HeldInputs, PredictedInputs
from ebse_can.core.estimation.kernels import ShareKernel
from ebse_can.core.estimation.rules.base import Rule, Trigger
from ebse_can.core.estimation.rules.split import Budget, split_budgets
from ebse_can.core.estimation.tick import Frames, Tick, Vector, is_rounding
from ebse_can.network.model import Member, Network
from ebse_can.wire.messages import Field, Framing, Kind, Message, Update
from ebse_can.wire.packing import split


class BudgetRule(Rule):
    forgives = True

    def __init__(self, network: Network, framing: Framing) -> None:
        super().__init__(network, framing)
        self.inputs = (HeldInputs if network.F is None else PredictedInputs)(network, framing)
        self.budgets = split_budgets(network)
        self._scales = {
            rank: [self._messages(rank, budget, scale) for scale in range(budget.scales)]
            for rank, budget in self.budgets.items()
        }

    def _messages(self, rank: int, budget: Budget, scale: int) -> list[Message]:
        """The scale is in the ID, so that the DBC gives every correction its physical value."""
        factor = budget.radix**scale
        fields = [
            Field(state.name, budget.digit_bits, state.unit, step * factor, signed=True)
            for state, step in zip(self.network.states, budget.steps, strict=True)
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
        return [m for scales in self._scales.values() for messages in scales for m in messages]

    def worst_case(self, cost: Callable[[Message], int]) -> list[Message]:
        return self.messages

    def trigger(self, agent: Member, depth: int) -> Trigger:
        if not agent.speaks:
            return _NoShare()
        rank = agent.rank
        return _ShareTrigger(self.network, agent, self.budgets[rank], self._scales[rank], depth)

    def told(self, message: Message) -> tuple[int, ...]:
        return tuple(self.network.agents[message.sender].outputs)

    def _absorb(self, tick: Tick) -> Vector:
        return list(map(add, tick.prior, _total(tick.sensor_frames, len(tick.prior))))


def _total(frames: Frames, n: int) -> Vector:
    """The sum of these corrections, in order of ID."""
    total = [0.0] * n
    for message in sorted(frames, key=lambda each: each.id):
        for i, field, digit in zip(message.channels, message.body, frames[message], strict=True):
            total[i] += digit * field.scale
    return total


class _NoShare(Trigger):
    """An agent that only estimates adds nothing to the error."""

    def decide(self, previous: Tick | None, tick: Tick) -> tuple[list[Update], bool]:
        return [], True

    def review(self, previous: Tick | None, tick: Tick) -> bool:
        return True


class _ShareTrigger(Trigger):
    def __init__(
        self,
        network: Network,
        agent: Member,
        budget: Budget,
        scales: list[list[Message]],
        depth: int,
    ) -> None:
        self._rank, self._budget, self._scales = agent.rank, budget, scales
        self._inputs = agent.inputs
        self._outputs = [
            (i, network.outputs[i].resolution, network.outputs[i].operating_point)
            for i in agent.outputs
        ]
        self._kernel = ShareKernel(network, agent)
        self._zero = [0.0] * len(network.states)
        self._shares = [self._zero] * depth  # a ring, by tick

    def decide(self, previous: Tick | None, tick: Tick) -> tuple[list[Update], bool]:
        share = self._grown(previous, tick)
        updates: list[Update] = []
        if over := self._over(share):
            budget = self._budget
            peak, largest = max(map(abs, map(truediv, share, budget.steps))), budget.radix - 1
            scale = 0
            while scale < budget.scales - 1 and peak >= (largest + 0.5) * budget.radix**scale:
                scale += 1
            # What a coarse correction leaves over is sent at the next finer scale.
            while scale >= 0 and over:
                frames = self._digits(share, self._scales[scale], largest)
                share = list(map(sub, share, _total(frames, len(share))))
                updates += frames.items()
                scale, over = scale - 1, self._over(share)
        self._shares[tick.number % len(self._shares)] = share
        return updates, not over

    def review(self, previous: Tick | None, tick: Tick) -> bool:
        share = self._grown(previous, tick)
        if own := {m: digits for m, digits in tick.sensor_frames.items() if m.sender == self._rank}:
            share = list(map(sub, share, _total(own, len(share))))
        self._shares[tick.number % len(self._shares)] = share
        return not self._over(share)

    def _over(self, share: Vector) -> bool:
        return any(map(ge, map(abs, share), self._budget.limits))

    def _grown(self, previous: Tick | None, tick: Tick) -> Vector:
        """The share before this tick's corrections."""
        if previous is None or previous.applied is None:
            untold = [0.0] * len(self._inputs)
        else:
            untold = [previous.applied[i] - previous.expected[i] for i in self._inputs]
        innovations = []
        for i, resolution, point in self._outputs:
            count = None if tick.samples is None else tick.samples[i]
            innovations.append(
                0.0 if count is None else count * resolution - point - tick.predicted[i]
            )
        share = self._zero if previous is None else self._carried(previous)
        return self._kernel.step(share, untold, innovations)

    def _carried(self, previous: Tick) -> Vector:
        share = self._shares[previous.number % len(self._shares)]
        if previous.reset is None:
            return share
        if previous.reset.fresh:
            return self._zero
        if not is_rounding(previous.replaced, previous.estimate):
            return share
        jump = map(sub, previous.replaced, previous.estimate)
        return [z + w * d for z, w, d in zip(share, self._budget.weights, jump, strict=True)]

    @staticmethod
    def _digits(share: Vector, messages: list[Message], largest: int) -> Frames:
        frames = {}
        for message in messages:
            digits = tuple(
                [
                    round(max(-largest, min(largest, share[i] / field.scale)))
                    for i, field in zip(message.channels, message.body, strict=True)
                ]
            )
            if any(digits):
                frames[message] = digits
        return frames
