"""What an agent applies, the controller's value or the safe one, and what it tells of that."""

import math
from enum import Enum, auto

from ebse_can.core.estimation.inputs import HeldInputs
from ebse_can.core.estimation.tick import Tick, Vector
from ebse_can.network.model import Member, Network
from ebse_can.wire.messages import Health, Update
from ebse_can.wire.schedule import NEVER


class Mode(Enum):
    READ = auto()  # the agent drives no input
    CONTROL = auto()
    SAFE = auto()


_READ, _CONTROL, _SAFE = Mode  # Python 3.11 looks up members slowly
_ACTUATOR_FAILED = Health.ACTUATOR_FAILED


class Actuation:
    """Safe from the start until the estimate is first trusted, and again after long distrust."""

    def __init__(self, network: Network, member: Member, rule: HeldInputs) -> None:
        self._rule, self._member = rule, member
        self.driven, read = network.split_inputs(member)
        self._inputs = [(i, network.inputs[i]) for i in self.driven + read]
        self.controls = bool(self.driven)
        self._patience_ticks = network.file.safety.after_s * network.rate_hz
        self.safe_values = [network.inputs[i].safe for i in self.driven]
        self.applied: dict[int, float] = {}
        self._commanded: Vector | None = None  # by the controller, at this tick
        self.record([channel.safe for _, channel in self._inputs])
        self.restart()

    def restart(self, from_x0: bool = False) -> None:
        """Go safe. The others know nothing of our inputs, unless we all start `from_x0`."""
        self._trusted_tick = NEVER
        self._mode = _SAFE if self.controls else _READ
        assumed = from_x0 and self.controls and self._rule.at_rest[self.driven[0]] is None
        self._told_mode = _CONTROL if assumed else None

    @property
    def is_safe(self) -> bool:
        return self._mode is _SAFE

    def may_control(self, tick: int, has_estimate: bool, trusted: bool) -> bool:
        """Call it at each close."""
        if trusted:
            self._trusted_tick = tick
        patient = self._trusted_tick != NEVER and tick - self._trusted_tick <= self._patience_ticks
        return has_estimate and patient

    def command(self, tick: Tick, control: bool) -> Vector:
        """Absolute values for the actuators, if we drive any."""
        if not self.controls:
            return []
        if not control:
            self._mode, self._commanded = _SAFE, None
            return self.safe_values
        self._mode, self._commanded = _CONTROL, self._rule.command(self.driven, tick)
        return self._commanded

    def record(self, values: Vector) -> None:
        """Note what was really applied, and then what was read of the measured inputs.

        Where a value is NaN, or left off the end, the last one is assumed to stand.
        """
        self.applied, self.health = self.applied.copy(), 0
        self._obeyed = values == self._commanded
        for (i, channel), value in zip(self._inputs, values, strict=False):
            if not math.isfinite(value):
                self.health |= Health.SENSOR_FAILED if channel.measured else Health.ACTUATOR_FAILED
                continue
            if not channel.in_range(value):
                self.health |= Health.OUT_OF_RANGE
                if channel.measured:
                    continue  # it was read, and is as missing as an output would be
            self.applied[i] = self._rule.as_known(i, value)

    def tell(self, tick: Tick) -> list[Update]:
        """The frames for what was applied at this tick. A change of mode is always told."""
        announce, self._told_mode = self._mode is not self._told_mode, self._mode
        if self._obeyed and not (announce or self.health) and self._rule.are_predicted(tick):
            return []
        hold = self._mode is _SAFE or bool(self.health & _ACTUATOR_FAILED)
        return self._rule.decide(self._member, tick, hold, announce)
