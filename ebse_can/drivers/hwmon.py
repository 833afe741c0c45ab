"""Hardware monitoring chips, after Documentation/hwmon/sysfs-interface.rst."""

import re
from pathlib import Path

from ebse_can.drivers.base import DriverError, SensorOptions
from ebse_can.drivers.sysfs import find_device, read_attribute, read_number

# To °C, V, A, W, J and %. Fans are in revolutions per minute already.
_UNITS = {"temp": 1e3, "in": 1e3, "curr": 1e3, "power": 1e6, "energy": 1e6, "humidity": 1e3}


class HwmonOptions(SensorOptions):
    device: str
    channel: str
    sysfs: str = "/sys"


class HwmonSensor:
    def __init__(self, options: HwmonOptions) -> None:
        self._options = options
        self._input: Path | None = None

    def read(self) -> float:
        try:
            self._input = path = self._input or self._find()
            channel = path.name.partition("_")[0]
            if read_attribute(path.with_name(f"{channel}_fault")) == "1":
                raise DriverError(f"{path.parent} reports a fault on {channel}. Check its wiring.")
            return read_number(path) / _UNITS.get(re.sub(r"\d+", "", channel), 1.0)
        except (OSError, DriverError):
            self._input = None  # it may come back under another number
            raise

    def _find(self) -> Path:
        """A channel goes by its name, such as temp1, or by its label."""
        options = self._options
        chips = [
            chip if (chip / "name").exists() else chip / "device"  # old drivers put it there
            for chip in Path(options.sysfs, "class/hwmon").glob("hwmon*")
        ]
        chip = find_device(chips, options.device, "hwmon")
        inputs = sorted(chip.glob("*_input")) + sorted(chip.glob("power*_average"))
        for path in inputs:
            channel = path.name.partition("_")[0]
            if options.channel in (channel, path.name, read_attribute(chip / f"{channel}_label")):
                return path
        here = ", ".join(path.name.partition("_")[0] for path in inputs)
        raise DriverError(f"{chip} has no channel {options.channel!r}. Choose from: {here}.")
