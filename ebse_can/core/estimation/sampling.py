"""From an agent's readings to the counts that the wire would carry."""

from collections import Counter
from collections.abc import Sequence
from math import isfinite

from ebse_can.core.estimation.gate import Gate
from ebse_can.core.estimation.rules import Rule
from ebse_can.core.estimation.tick import Tick
from ebse_can.network.model import Member
from ebse_can.wire.messages import Health


class Sampler:
    """A group's faults stand until its next reading. Bit i of a mask is the agent's group i."""

    def __init__(self, rule: Rule, member: Member, counts: Counter[str]) -> None:
        self._counts = counts
        outputs = rule.network.outputs
        self._groups = [
            (1 << number, group.every, [(i, outputs[i]) for i in group.channels])
            for number, group in enumerate(member.sensors)
        ]
        self.gate = Gate(rule, member.sensors) if any(g.gate for g in member.sensors) else None
        self.health = self.failed = self._out_of_range = 0
        self._plain = not self.gate and all(group.every == 1 for group in member.sensors)
        self._within = [(i, c.resolution, c.low, c.high) for *_, g in self._groups for i, c in g]

    def take(self, tick: Tick, values: Sequence[float]) -> None:
        """Tuned: `take_any`, for healthy sensors that are all read and well within range."""
        if self._plain and not self.health:
            samples = {}
            for (i, resolution, low, high), value in zip(self._within, values, strict=True):
                if not low <= (steps := value / resolution) <= high:
                    break
                samples[i] = round(steps)
            else:
                tick.samples = samples
                return
        self.take_any(tick, values)

    def take_any(self, tick: Tick, values: Sequence[float]) -> None:
        """Set the tick's samples. A group with a reading that is NaN has failed as a whole."""
        samples: dict[int, int | None] = {}
        readings, failed, out_of_range = iter(values), self.failed, self._out_of_range
        for bit, every, channels in self._groups:
            if due := not tick.number % every:
                failed, out_of_range = failed & ~bit, out_of_range & ~bit
            for i, channel in channels:
                value = next(readings)
                if due and isfinite(value):
                    samples[i] = count = channel.count(value)
                    if not channel.low < count < channel.high and not channel.in_range(value):
                        out_of_range |= bit
                elif due:
                    failed |= bit
            if failed & bit or not due:
                samples.update((i, None) for i, _ in channels)
        tick.samples = samples
        if self.gate and (spikes := self.gate.screen(tick, samples)):
            self._counts["readings_gated"] += spikes.bit_count()
            out_of_range &= ~spikes
        if failed != self.failed or out_of_range != self._out_of_range:
            self.failed, self._out_of_range = failed, out_of_range
            self.health = Health.SENSOR_FAILED if failed else 0
            self.health |= Health.OUT_OF_RANGE if out_of_range else 0
