"""Dropping spikes: readings whose innovation is too large to be noise."""

import math
from collections import Counter
from collections.abc import MutableMapping, MutableSequence, Sequence

import numpy as np

from ebse_can.core.estimation.rules import Rule
from ebse_can.core.estimation.tick import Tick
from ebse_can.network.model import Group

MOST_DROPPED_IN_A_ROW = 3  # after that it is a real jump
_LEARNING_READINGS = 30  # with no Kalman design, before the gate first closes
_MEMORY_READINGS = 200


class Gate:
    """The prediction stands in for a dropped reading, for the centralized observer too.

    An agent knows only its innovation against the shared estimate. So the gate is wider by as much
    as that may differ from the centralized one, and silence never makes a good reading look bad.
    """

    def __init__(self, rule: Rule, groups: Sequence[Group]) -> None:
        network = rule.network
        self._outputs, self._groups = network.outputs, groups
        self._std = network.noise.innovation_std.tolist() if network.noise else None
        self._allowance = (np.abs(network.C @ network.A) @ rule.largest_distance).tolist()
        self._in_a_row = [0] * len(groups)
        self._squares = [0.0] * len(network.outputs)
        self._readings = [0] * len(network.outputs)
        self.dropped: Counter[str] = Counter({group.name: 0 for group in groups if group.gate})

    def screen(
        self,
        tick: Tick,
        samples: MutableMapping[int, int | None] | MutableSequence[int | None],
        ignored: int = 0,
    ) -> int:
        """Take spikes out of the tick's samples. Return their groups, as a mask like `ignored`."""
        mask, gated = 0, {}
        for number, group in enumerate(self._groups):
            if not group.gate or ignored >> number & 1:
                continue
            innovations = {
                i: self._outputs[i].short_way(self._outputs[i].deviation(count) - tick.predicted[i])
                for i in group.channels
                if (count := samples[i]) is not None
            }
            if all(
                abs(innovation) <= group.gate * self._deviation(i, tick) + self._allowance[i]
                for i, innovation in innovations.items()
            ):
                self._in_a_row[number] *= not innovations
            elif self._in_a_row[number] < MOST_DROPPED_IN_A_ROW:
                self._in_a_row[number] += 1
                self.dropped[group.name] += 1
                mask |= 1 << number
                for i in group.channels:
                    samples[i], gated[i] = None, tick.predicted[i]
                continue
            outputs = self._outputs
            at_limit = any(samples[i] in (outputs[i].low, outputs[i].high) for i in innovations)
            if self._std is None and not at_limit:
                self._learn(innovations)
        tick.gated = gated or None
        return mask

    def _deviation(self, i: int, tick: Tick) -> float:
        if self._std is not None:
            std: float = self._std[tick.number % len(self._std)][i]
        else:
            learned = self._readings[i] >= _LEARNING_READINGS
            std = math.sqrt(self._squares[i]) if learned else math.inf
        return max(std, self._outputs[i].resolution / 2)

    def _learn(self, innovations: dict[int, float]) -> None:
        for i, innovation in innovations.items():
            self._readings[i] = min(self._readings[i] + 1, _MEMORY_READINGS)
            self._squares[i] += (innovation**2 - self._squares[i]) / self._readings[i]
