"""PWM outputs, after Documentation/ABI/testing/sysfs-class-pwm."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from ebse_can.drivers.base import DriverError, Options
from ebse_can.drivers.sysfs import find_device, read_attribute, write_attribute


class PwmOptions(Options):
    device: str = "pwmchip0"
    channel: Annotated[int, Field(ge=0)]
    frequency_hz: Annotated[float, Field(gt=0, le=1e8)]
    polarity: Literal["normal", "inversed"] = "normal"
    sysfs: str = "/sys"


class Pwm:
    """Takes a duty cycle from 0 to 1. It stays enabled when closed, to hold the safe value."""

    def __init__(self, options: PwmOptions) -> None:
        self._options, self._period_ns = options, round(1e9 / options.frequency_hz)
        self._folder: Path | None = None

    def write(self, value: float) -> float:
        duty_ns = round(min(max(value, 0.0), 1.0) * self._period_ns)
        try:
            if self._folder:
                write_attribute(self._folder / "duty_cycle", duty_ns)
            else:
                self._folder = self._set_up(duty_ns)
        except (OSError, DriverError):
            self._folder = None
            raise
        return duty_ns / self._period_ns

    def _set_up(self, duty_ns: int) -> Path:
        options = self._options
        chip = find_device(Path(options.sysfs, "class/pwm").glob("pwmchip*"), options.device, "PWM")
        folder = chip / f"pwm{options.channel}"
        if not folder.exists():
            channels = int(read_attribute(chip / "npwm") or 0)
            if options.channel >= channels:
                raise DriverError(f"{chip} has channels 0 to {channels - 1}. Choose one of them.")
            write_attribute(chip / "export", options.channel)
        # The kernel refuses any write that would leave the duty cycle above the period, or the
        # period at 0, and many chips refuse a new polarity while they run.
        if int(read_attribute(folder / "duty_cycle") or 0) > self._period_ns:
            write_attribute(folder / "duty_cycle", duty_ns)
        write_attribute(folder / "period", self._period_ns)
        if (read_attribute(folder / "polarity") or "normal") != options.polarity:
            write_attribute(folder / "enable", 0)
            (folder / "polarity").write_text(options.polarity)
        write_attribute(folder / "duty_cycle", duty_ns)
        write_attribute(folder / "enable", 1)
        return folder
