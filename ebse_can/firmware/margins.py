"""The gains with which a firmware node bounds its own remainder by a single number.

That number is the remainder's largest future part of the agent's own bound, in any state, and it
decays with the envelope. docs/method.md says what a remainder is.
"""

import copy
import math
from collections.abc import Sequence

import numpy as np

from ebse_can.core.estimation import Remainder
from ebse_can.core.protocol import Protocol
from ebse_can.network.model import Array, Member

_GAP_SIZES, _AGE_ROOMS = 9, 14
_TIME_CONSTANTS, _MOST_STEPS, _LARGEST = 2, 120, 1e15


class Margins:
    """A check unit is the least room in any state, as nodes differ by that much anyway."""

    def __init__(self, protocol: Protocol, member: Member) -> None:
        self._network, self._member, self._plan = protocol.network, member, protocol.recovery_plan
        self._floor = np.array(protocol.check.units)
        self._room = np.maximum(self._plan.room_of(member).bound, self._floor)
        self._room[len(self._network.states) :] = math.inf
        self._room[self._room > 1e99] = math.inf
        self.decay = self._plan.envelope.decay

    @property
    def per_state(self) -> Array:
        gains: Array = (self._plan.envelope.peaks / self._room[:, None]).max(axis=0)
        return np.minimum(gains, _LARGEST)

    def _new(self) -> Remainder:
        return Remainder(self._plan.envelope, np.zeros(len(self._room)))

    def _size(self, remainder: Remainder, tick: int = 0) -> float:
        """The first ticks are followed exactly, which is tighter than the envelope."""
        cycle, remainder, largest = self._network.cycle, copy.copy(remainder), 0.0
        steps = min(math.ceil(_TIME_CONSTANTS / -math.log(self.decay)), _MOST_STEPS)
        steps += -(tick + steps) % len(cycle)
        for k in range(steps):
            largest = max(largest, (remainder.extent() / self._room).max() / self.decay**k)
            remainder.advance(cycle[(tick + k + 1) % len(cycle)].error_dynamics, nominal=True)
        tail = (self._plan.envelope.peaks @ remainder.extent() / self._room).max()
        return float(min(max(largest, tail / self.decay**steps), _LARGEST))

    def _of_columns(self, columns: Array) -> float:
        (remainder := self._new()).add(columns)
        return self._size(remainder)

    def of_outputs(self, outputs: Sequence[int]) -> float:
        """For each unit of their innovation that goes untold."""
        return self._of_columns(self._network.L[:, outputs])

    def of_inputs(self, inputs: Sequence[int], sizes: Sequence[float] = (1.0,)) -> float:
        return self._of_columns(self._network.input_error_gain[:, inputs] * sizes)

    def by_gap(self) -> list[float]:
        """After 1, 2, 4, ... ticks with all of the agent's readings missing."""
        plan, cycle, remainder, sizes = self._plan, self._network.cycle, self._new(), [0.0]
        outputs = self._member.outputs
        for tick in range(1 << _GAP_SIZES - 1):
            remainder.advance(plan.without(tuple(sorted(outputs)), tick % len(cycle))[0], False)
            remainder.add(cycle[tick % len(cycle)].L[:, outputs] * 2 * plan.innovation[outputs])
            if not tick & tick + 1:
                sizes.append(max(sizes[-1], self._size(remainder, tick)))
        return sizes[1:]

    @staticmethod
    def growth_after(by_gap: Sequence[float]) -> float:
        """For each further tick with no readings."""
        return float((by_gap[-1] / by_gap[-2] if by_gap[-2] else 1) ** 2.0 ** (2 - _GAP_SIZES))

    def room_by_age(self) -> list[float]:
        """The least part of its bound that is free, after telling all for 1, 2, 4, ... ticks."""
        room, limited = self._plan.room_of(self._member), np.isfinite(self._room)
        slacks = (self._plan.slack(room, 1 << j) for j in range(_AGE_ROOMS))
        return [
            float((np.maximum(slack, self._floor) / self._room)[limited].min(initial=1.0))
            for slack in slacks
        ]
