"""From an agent's readings to the counts that the wire would carry.

A reading that is NaN, out of range or stuck is a missing one, and so is the rest of its group.
"""

from collections import Counter, deque
from collections.abc import Sequence
from math import isfinite

from ebse_can.core.estimation.gate import Gate
from ebse_can.core.estimation.rules import Rule
from ebse_can.core.estimation.tick import Tick
from ebse_can.network.model import Group, Member
from ebse_can.wire.messages import Health


class StuckWatch:
    """It goes by the readings as they came, as rounding would hide a change."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self._last: Sequence[float] = ()
        self._unchanged_ticks = 0

    def is_stuck(self, readings: Sequence[float]) -> bool:
        """Call it with each whole set of the group's readings."""
        same, self._last = readings == self._last, readings
        self._unchanged_ticks = self._unchanged_ticks + self._group.every if same else 0
        return self._unchanged_ticks >= (self._group.stuck_ticks or float("inf"))


class Sampler:
    """A group's faults stand until its next reading. Bit i of a mask is the agent's group i.

    `failed` has the groups with no reading, for any cause.
    """

    def __init__(self, rule: Rule, member: Member, counts: Counter[str], notes: deque[str]) -> None:
        self._counts, self._notes, self._outputs = counts, notes, rule.network.outputs
        self._member = member
        self._groups = list(member.sensors)
        place_of = {i: place for place, i in enumerate(member.outputs)}
        self._layout = [
            (1 << number, group, [(place_of[i], i, self._outputs[i]) for i in group.channels])
            for number, group in enumerate(self._groups)
        ]
        self._watches = {group: StuckWatch(group) for group in self._groups if group.stuck_ticks}
        self.gate = Gate(rule, member.sensors) if any(g.gate for g in member.sensors) else None
        self.health = self.failed = self.out_of_range = self.stuck = 0

    def take(self, tick: Tick, values: Sequence[float]) -> None:
        """Set the tick's samples."""
        samples: dict[int, int | None] = {}
        due = absent = outside = stuck = 0
        for bit, group, places in self._layout:
            if tick.number % group.every:
                samples.update(dict.fromkeys(group.channels))
                continue
            due |= bit
            for place, i, channel in places:
                if not isfinite(value := values[place]):
                    absent |= bit
                    continue
                samples[i] = count = channel.count(value)
                if not channel.low < count < channel.high and not channel.in_range(value):
                    outside |= bit
            if absent & bit:
                samples.update(dict.fromkeys(group.channels))
                outside &= ~bit
            elif group.stuck_ticks and self._watches[group].is_stuck(
                [values[p] for p, *_ in places]
            ):
                stuck |= bit
        tick.samples = samples
        if self.gate and (spikes := self.gate.screen(tick, samples, stuck)):
            self._counts["readings_gated"] += spikes.bit_count()
            outside &= ~spikes
        if absent or outside or stuck or self.failed:
            stuck &= ~outside
            self._tell(values, outside & ~self.out_of_range, stuck & ~self.stuck)
            self._note_faults(samples, due, absent, outside, stuck)

    def _tell(self, values: Sequence[float], outside: int, stuck: int) -> None:
        """A driver logs its own failures. These two only we can see."""
        readings = dict(zip(self._member.outputs, values, strict=True))
        for i in self._member.outputs_of(outside):
            if not self._outputs[i].in_range(readings[i]):
                self._notes.append(
                    f"{self._outputs[i].name}: {readings[i]:g} is outside its range, so it counts "
                    "as missing. Check the sensor and its wiring."
                )
        for i in self._member.outputs_of(stuck):
            self._notes.append(
                f"{self._outputs[i].name}: it has stayed at {readings[i]:g} for its stuck_s, "
                "so it counts as missing until it changes. Check the sensor, or raise stuck_s."
            )

    def _note_faults(
        self, samples: dict[int, int | None], due: int, absent: int, outside: int, stuck: int
    ) -> None:
        for number, group in enumerate(self._groups):
            if (outside | stuck) >> number & 1:
                samples.update(dict.fromkeys(group.channels))
        self.out_of_range = self.out_of_range & ~due | outside
        self.stuck = self.stuck & ~due | stuck
        self.failed = self.failed & ~due | absent | outside | stuck
        self.health = Health.SENSOR_FAILED if self.failed & ~self.out_of_range else 0
        self.health |= Health.OUT_OF_RANGE if self.out_of_range else 0
