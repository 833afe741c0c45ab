"""Linux Industrial I/O, after Documentation/ABI/testing/sysfs-bus-iio."""

import re
from pathlib import Path

from ebse_can.drivers.base import DriverError, Options, SensorOptions
from ebse_can.drivers.sysfs import find_device, read_number, write_attribute

# The ABI gives these in thousandths. We give °C, V, A, W and %.
_MILLI = ("temp", "voltage", "altvoltage", "current", "altcurrent", "power", "humidityrelative")


class IioOptions(Options):
    device: str
    channel: str
    sysfs: str = "/sys"


class IioSensorOptions(IioOptions, SensorOptions):
    pass


class _Channel:
    def __init__(self, options: IioOptions, direction: str) -> None:
        self._options, self._direction = options, direction
        self._name = options.channel.removeprefix(f"{direction}_")
        self._type = re.split(r"[^a-z]", self._name)[0]
        self.unit = 1e-3 if self._type in _MILLI else 1.0
        self.device: Path | None = None

    def find(self, attribute: str) -> Path | None:
        """The channel's own attribute, or the one shared by its type, its direction or all."""
        if self.device is None:
            devices = Path(self._options.sysfs, "bus/iio/devices").glob("iio:device*")
            self.device = find_device(devices, self._options.device, "IIO")
        kind, direction = self._type, self._direction
        owners = [f"{direction}_{self._name}_"]
        if attribute in ("scale", "offset"):
            shared = f"{kind}-{kind}" if "-" in self._name else kind
            owners += [f"{direction}_{shared}_", f"{direction}_", ""]
        paths = (self.device / f"{owner}{attribute}" for owner in owners)
        return next((path for path in paths if path.exists()), None)

    def raw(self) -> Path:
        if path := self.find("raw"):
            return path
        assert self.device is not None
        here = sorted(
            re.sub(r"^[a-z]+_|_(raw|input)$", "", path.name)
            for ending in ("raw", "input")
            for path in self.device.glob(f"{self._direction}_*_{ending}")
        )
        raise DriverError(
            f"{self.device} has no channel {self._name!r}. Choose from: {', '.join(here)}."
        )

    def conversion(self) -> tuple[float, float]:
        """Read each time, as another program may change the gain."""
        offset, scale = self.find("offset"), self.find("scale")
        return read_number(offset) if offset else 0.0, read_number(scale) if scale else 1.0


class IioSensor:
    def __init__(self, options: IioOptions) -> None:
        self._channel = _Channel(options, "in")

    def read(self) -> float:
        channel = self._channel
        try:
            if processed := channel.find("input"):
                return read_number(processed) * channel.unit
            offset, scale = channel.conversion()
            return (read_number(channel.raw()) + offset) * scale * channel.unit
        except (OSError, DriverError):
            channel.device = None  # it may come back under another number
            raise


class IioDacOptions(IioOptions):
    bits: int | None = None


class IioDac:
    """With `bits`, values are limited to the converter's range, which sysfs does not tell."""

    def __init__(self, options: IioDacOptions) -> None:
        self._channel, self._bits = _Channel(options, "out"), options.bits
        self._found: tuple[Path, float, float] | None = None

    def write(self, value: float) -> float:
        channel = self._channel
        try:
            self._found = self._found or (channel.raw(), *channel.conversion())
            path, offset, scale = self._found
            raw = round(value / channel.unit / scale - offset)
            if self._bits:
                raw = min(max(raw, 0), 2**self._bits - 1)
            write_attribute(path, raw)
        except (OSError, DriverError):
            self._found = channel.device = None
            raise
        return (raw + offset) * scale * channel.unit
