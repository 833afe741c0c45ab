"""From an agent's readings to the counts that the wire would carry."""

from collections.abc import Sequence
from math import isfinite

from ebse_can.network.model import Member, Network
from ebse_can.wire.messages import Health


class Sampler:
    def __init__(self, network: Network, member: Member) -> None:
        self._groups = [[(i, network.outputs[i]) for i in g.channels] for g in member.sensors]
        self.health = 0  # of the last readings

    def quantize(self, values: Sequence[float]) -> dict[int, int | None]:
        """Counts by output. A group with a reading that is NaN has failed as a whole."""
        samples: dict[int, int | None] = {}
        readings, self.health = iter(values), 0
        for group in self._groups:
            whole = True
            for i, channel in group:
                value = next(readings)
                if not isfinite(value):
                    whole = False
                    continue
                samples[i] = count = channel.count(value)
                if not channel.low < count < channel.high and not channel.in_range(value):
                    self.health |= Health.OUT_OF_RANGE
            if not whole:
                self.health |= Health.SENSOR_FAILED
                samples.update((i, None) for i, _ in group)
        return samples
