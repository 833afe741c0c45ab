"""1-Wire thermometers, after Documentation/w1/slaves/w1_therm.rst."""

import re
from pathlib import Path

from ebse_can.drivers.base import DriverError, SensorOptions
from ebse_can.drivers.sysfs import find_device

LEAST_MAX_AGE_S = 2.5  # a conversion takes 0.75 s, and a wire converts for one device at a time
_POWER_ON_MILLIDEGREES, _POWER_ON_COUNT = 85_000, "0c"
_PLAUSIBLE_STEP = 5.0


class OneWireOptions(SensorOptions):
    device: str
    sysfs: str = "/sys"


class OneWireSensor:
    def __init__(self, options: OneWireOptions) -> None:
        self._options = options
        self._last = 0.0

    def read(self) -> float:
        devices = Path(self._options.sysfs, "bus/w1/devices").glob("??-*")
        path = find_device(devices, self._options.device, "1-Wire") / "w1_slave"
        check, _, reading = path.read_text(encoding="ascii", errors="replace").partition("\n")
        scratchpad, found = check.split()[:9], re.search(r"t=(-?\d+)", reading)
        # A shorted wire reads as all zeros, whose CRC is right.
        if not check.rstrip().endswith("YES") or not found or set(scratchpad) == {"00"}:
            raise DriverError(f"{path} failed its CRC check. Check the wire and its pull-up.")
        celsius = int(found[1]) / 1000
        as_reset = int(found[1]) == _POWER_ON_MILLIDEGREES and scratchpad[6:7] == [_POWER_ON_COUNT]
        if as_reset and abs(celsius - self._last) > _PLAUSIBLE_STEP:
            raise DriverError(f"{path} gave 85 °C, its power-on value. Check its supply.")
        self._last = celsius
        return celsius
