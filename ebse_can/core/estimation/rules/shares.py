"""What the budget rule's two forms have in common: an agent's share of the distance.

The share is z(k) = Ā z(k-1) + (I-LC)B (u - û)(k-1) + L (y - C x̂(k|k-1)) - c(k), over the agent's
own outputs and inputs, and the shares sum to the distance from the centralized estimate.
docs/budget-trigger.md derives it.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cache, cached_property, partial
from operator import add, ge, sub

import numpy as np

from ebse_can.core.estimation.inputs import HeldInputs, PredictedInputs
from ebse_can.core.estimation.kernels import ShareKernel
from ebse_can.core.estimation.rules.base import Rule, Trigger
from ebse_can.core.estimation.rules.split import split_budgets
from ebse_can.core.estimation.tick import Frames, Tick, Vector, is_rounding
from ebse_can.network.model import Array, Group, Member, Network
from ebse_can.wire.messages import Framing, Message, Update

_UNLIMITED_SIZES = 4  # how far beyond its size we take a state with no tolerance to be


class ShareRule(Rule):
    most_tightening = 0.5  # a correction's rounding leaves up to a quarter of a budget

    def __init__(self, network: Network, framing: Framing) -> None:
        super().__init__(network, framing)
        self.inputs = (HeldInputs if network.F is None else PredictedInputs)(network, framing)
        self.budgets = split_budgets(network)
        self.share_kernel = cache(partial(ShareKernel, network))  # or each join would build one

    @abstractmethod
    def total(self, frames: Frames) -> Vector:
        """The sum of these corrections, in order of ID."""

    @abstractmethod
    def _trigger(self, agent: Member, depth: int) -> Trigger: ...

    def trigger(self, agent: Member, depth: int) -> Trigger:
        return self._trigger(agent, depth) if agent.speaks else _NoShare()

    def told(self, message: Message) -> tuple[int, ...]:
        return tuple(self.network.agents[message.sender].outputs)

    def surprises(self, tick: Tick) -> Iterator[tuple[Group, float]]:
        """A correction stands for the innovations that it takes away."""
        for sender in {message.sender for message in tick.sensor_frames}:
            own = {m: values for m, values in tick.sensor_frames.items() if m.sender == sender}
            outputs = self.network.C @ self.total(own)
            for group in self.network.agents[sender].sensors:
                yield group, float(sum(outputs[i] ** 2 for i in group.channels))

    def bound(self, agents: Sequence[Member]) -> Array:
        limits = [self.budgets[agent.rank].limits for agent in agents if agent.speaks]
        return sum(map(np.array, limits), np.zeros(len(self.network.A)))

    def slack(self, agents: Sequence[Member], ticks: int) -> Array:
        """A lower budget holds from its first tick."""
        return np.array([np.zeros(len(self.network.A)), self.bound(agents)])

    @cached_property
    def largest_distance(self) -> Array:
        shares = [self.lost_with(agent) for agent in self.network.agents if agent.speaks]
        return sum(shares[1:], shares[0])

    def lost_with(self, agent: Member) -> Array:
        budget = self.budgets[agent.rank]
        sizes: Array = np.minimum(budget.limits, _UNLIMITED_SIZES * np.array(budget.sizes))
        return sizes

    def _absorb(self, tick: Tick) -> Vector:
        if tick.correction is None:
            tick.correction = self.total(tick.sensor_frames)
        return list(map(add, tick.prior, tick.correction))


class _NoShare(Trigger):
    """An agent that only estimates adds nothing to the distance."""

    def decide(self, previous: Tick | None, tick: Tick) -> tuple[list[Update], bool]:
        return [], True

    def review(self, previous: Tick | None, tick: Tick) -> bool:
        return True


class ShareTrigger(Trigger):
    def __init__(self, rule: ShareRule, agent: Member, depth: int) -> None:
        network = rule.network
        self._total, self._budget = rule.total, rule.budgets[agent.rank]
        self._rank, self._inputs = agent.rank, agent.inputs
        self._outputs = [
            (i, network.outputs[i].resolution, network.outputs[i].operating_point)
            for i in agent.outputs
        ]
        own = enumerate(network.outputs[i] for i in agent.outputs)
        self._wrapping = [(place, output) for place, output in own if output.turn]
        self._kernel = rule.share_kernel(agent)
        self._zero = [0.0] * len(network.A)
        self._shares = [self._zero] * depth  # a ring, by tick

    @abstractmethod
    def _correct(self, share: Vector, tick: Tick) -> tuple[list[Update], Vector, bool]:
        """The corrections for a share, what they leave of it, and whether that is within budget."""

    def decide(self, previous: Tick | None, tick: Tick) -> tuple[list[Update], bool]:
        updates, share, enough = self._correct(self._grown(previous, tick), tick)
        self._shares[tick.number % len(self._shares)] = share
        return updates, enough

    def review(self, previous: Tick | None, tick: Tick) -> bool:
        share = self._grown(previous, tick)
        if own := {m: digits for m, digits in tick.sensor_frames.items() if m.sender == self._rank}:
            share = self._less(share, own)
        self._shares[tick.number % len(self._shares)] = share
        return not self._over(share, tick)

    def share(self, tick: int) -> Vector:
        return self._shares[tick % len(self._shares)]

    def _less(self, share: Vector, frames: Frames) -> Vector:
        return list(map(sub, share, self._total(frames)))

    def _over(self, share: Vector, tick: Tick) -> bool:
        limits = self._budget.limits
        if tick.tightening:
            limits = [limit * (1 - tick.tightening) for limit in limits]
        return any(map(ge, map(abs, share), limits))

    def _grown(self, previous: Tick | None, tick: Tick) -> Vector:
        """The share before this tick's corrections."""
        if previous is None or previous.applied is None:
            untold = [0.0] * len(self._inputs)
        else:
            untold = [previous.applied[i] - previous.expected[i] for i in self._inputs]
        innovations = []
        for i, resolution, point in self._outputs:
            if tick.samples is not None and (count := tick.samples[i]) is not None:
                innovations.append(count * resolution - point - tick.predicted[i])
            elif tick.gated and i in tick.gated:
                innovations.append(tick.gated[i] - tick.predicted[i])
            else:
                innovations.append(0.0)
        for place, output in self._wrapping:
            innovations[place] = output.short_way(innovations[place])
        share = self._zero if previous is None else self._carried(previous)
        return self._kernel.step(share, untold, innovations, tick.number)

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
