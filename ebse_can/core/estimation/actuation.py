"""What an agent applies, the controller's value or the safe one, and what it tells of that."""

import math
from enum import Enum, auto

from ebse_can.core.estimation.inputs import HeldInputs
from ebse_can.core.estimation.tick import Tick, Vector
from ebse_can.network.model import Member, Network
from ebse_can.wire.messages import Health, Update
from ebse_can.wire.schedule import NEVER


class Mode(Enum):
    READ = auto()  # there is no controller, or the agent has no inputs
    CONTROL = auto()
    SAFE = auto()


_READ, _CONTROL, _SAFE = Mode  # Python 3.11 looks up members slowly
_OUT_OF_RANGE = Health.OUT_OF_RANGE


class Actuation:
    """Safe from the start until the estimate is first trusted, and again after long distrust."""

    def __init__(self, network: Network, member: Member, rule: HeldInputs) -> None:
        self._rule, self._member, self._inputs = rule, member, member.inputs
        self._channels = [network.inputs[i] for i in self._inputs]
        self.controls = network.F is not None and bool(self._inputs)
        self._patience_ticks = network.file.safety.after_s * network.rate_hz
        self.safe_values = [channel.safe for channel in self._channels]
        self.applied: dict[int, float] = {}
        self._commanded: Vector | None = None  # by the controller, at this tick
        self.record(self.safe_values)
        self.restart()

    def restart(self, from_x0: bool = False) -> None:
        """Go safe. The others know nothing of our inputs, unless we all start `from_x0`."""
        self._trusted_tick = NEVER
        self._mode = _SAFE if self.controls else _READ
        assumed = from_x0 and self.controls and self._rule.at_rest[self._inputs[0]] is None
        self._told_mode = _CONTROL if assumed else None

    @property
    def is_safe(self) -> bool:
        return self._mode is _SAFE

    def command(self, tick: Tick, has_estimate: bool, trusted: bool) -> Vector:
        """Absolute values for the actuators, if we drive any."""
        if not self.controls:
            return []
        if trusted:
            self._trusted_tick = tick.number
        waited_too_long = tick.number - self._trusted_tick > self._patience_ticks
        if not has_estimate or self._trusted_tick == NEVER or waited_too_long:
            self._mode, self._commanded = _SAFE, None
            return self.safe_values
        self._mode, self._commanded = _CONTROL, self._rule.command(self._inputs, tick)
        return self._commanded

    def record(self, values: Vector) -> None:
        """Note what was really applied. NaN: unknown, so the last value is assumed to stand."""
        self.applied, self.health = self.applied.copy(), 0
        self._obeyed = values == self._commanded
        for i, channel, value in zip(self._inputs, self._channels, values, strict=True):
            if not math.isfinite(value):
                self.health |= Health.ACTUATOR_FAILED if self.controls else Health.SENSOR_FAILED
                continue
            if not channel.in_range(value):
                self.health |= Health.OUT_OF_RANGE
                if not self.controls:
                    continue  # it was read, and is as missing as an output would be
            self.applied[i] = self._rule.as_known(i, value)

    def tell(self, tick: Tick) -> list[Update]:
        """The frames for what was applied at this tick. A change of mode is always told."""
        announce, self._told_mode = self._mode is not self._told_mode, self._mode
        if self._obeyed and not (announce or self.health) and self._rule.are_predicted(tick):
            return []
        hold = self._mode is _SAFE or self.health not in (0, _OUT_OF_RANGE)
        return self._rule.decide(self._member, tick, hold, announce)
