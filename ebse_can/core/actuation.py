"""What an agent applies: the controller's value, or the safe one."""

import math

from ebse_can.core.protocol import Protocol
from ebse_can.core.tick import Vector
from ebse_can.network.model import Member


class Actuation:
    """Safe from the start until the estimate is first trusted, and again after long distrust."""

    def __init__(self, protocol: Protocol, member: Member) -> None:
        network = protocol.network
        self._rule = protocol.rule.inputs
        self._inputs = member.inputs
        self._channels = [network.inputs[i] for i in self._inputs]
        self.controls = network.F is not None and bool(self._inputs)
        self._patience_ticks = network.file.safety.after_s * network.rate_hz
        self._trusted_tick = -math.inf
        self.safe_values = [channel.safe for channel in self._channels]
        self.is_safe = self.controls
        self.applied = self.known(self.safe_values)
        self.failed = self.out_of_range = False

    def command(self, tick: int, estimate: Vector | None, trusted: bool) -> Vector:
        """Absolute values. `estimate` is None while we have none."""
        if trusted:
            self._trusted_tick = tick
        if estimate is None or tick - self._trusted_tick > self._patience_ticks:
            self.is_safe = True
            return self.safe_values
        self.is_safe = False
        return self._rule.command(self._inputs, estimate)

    def go_safe(self) -> None:
        self._trusted_tick, self.is_safe = -math.inf, self.controls

    def known(self, values: Vector) -> dict[int, float]:
        as_known = self._rule.as_known
        return {i: as_known(i, value) for i, value in zip(self._inputs, values, strict=True)}

    def record(self, values: Vector) -> None:
        """Note what was really applied. NaN: unknown, so the last value is assumed to stand."""
        applied, as_known = self.applied.copy(), self._rule.as_known
        self.failed = self.out_of_range = False
        for i, channel, value in zip(self._inputs, self._channels, values, strict=True):
            if math.isfinite(value):
                applied[i] = as_known(i, value)
                self.out_of_range |= not channel.in_range(value)
            else:
                self.failed = True
        self.applied = applied
