"""What a driver is, for users and for the daemon."""

import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Annotated, Any, Protocol, TypeVar

from pydantic import AfterValidator, Field

from ebse_can.files.tables import Table

if TYPE_CHECKING:  # `ebse-can safe` must not wait for numpy
    from ebse_can.bus.channels import Channel
    from ebse_can.bus.links.adapter import Adapter
    from ebse_can.network.model import Network

T = TypeVar("T")


class Sensor(Protocol):
    """A sensor of your own. It may also have a `close()`."""

    def read(self) -> float:
        """Return one reading, or raise. It runs in its own thread, so it may block."""


class Actuator(Protocol):
    """An actuator of your own. It may also have a `close()`.

    If its `write` only queues the value, give it a `confirm()` that waits until that has been
    applied, or raises. It is called after a safe value, and never within a tick.
    """

    def write(self, value: float) -> float | None:
        """Apply the value, or raise. Return what was really applied, if that is different.

        It runs within the tick, so it must be quick.
        """


class DriverError(Exception):
    """A device cannot be used now. The text says why, and the daemon tries again."""


class Source(ABC):
    """A sensor as the tick sees it: it answers at once, with NaN and a `problem` if it must."""

    problem: str | None = None
    dropped: Mapping[str, int] = MappingProxyType({})  # bad frames, by reason

    @abstractmethod
    def sample(self, tick: int, now_ns: int) -> float: ...

    def prepare(self, due_ns: int) -> None:  # noqa: B027
        """The next sample is due at this time."""

    def close(self) -> None:  # noqa: B027
        """Release the device."""


def _not_zero(value: float) -> float:
    if not value:
        raise ValueError("a scale of 0 loses the value. Give the factor between the two units.")
    return value


class Options(Table):
    """What every driver's table may say. The value passed on is value · scale + offset."""

    driver: str
    scale: Annotated[float, AfterValidator(_not_zero)] = 1.0
    offset: float = 0.0


class SensorOptions(Options):
    max_age_s: Annotated[float, Field(gt=0, le=1e6)] | None = None
    multi_turn: bool = False


@dataclass
class Context:
    """`folder` is where relative paths start. `shared` holds what several drivers use.

    Each of `before_tick` is told the next tick's number, and when its sample is due.
    """

    network: "Network"
    folder: Path
    shared: dict[object, Any] = field(default_factory=dict)
    before_tick: list[Callable[[int, int], None]] = field(default_factory=list)
    opens_adapters: bool = True

    @property
    def period_s(self) -> float:
        return 1 / self.network.rate_hz

    def path(self, text: str) -> Path:
        return self.folder / text

    def share(self, key: object, make: Callable[[], T]) -> T:
        if key not in self.shared:
            self.shared[key] = make()
        found: T = self.shared[key]
        return found

    def adapter(self, channel: "Channel") -> "Adapter":
        """Its bit rates are those of the first to ask."""
        from ebse_can.bus.links.adapter import Adapter  # noqa: PLC0415 (it loads python-can)

        return self.share(("adapter", channel.identity), lambda: Adapter(channel))

    def close(self) -> None:
        for each in reversed(self.shared.values()):
            close_quietly(each)

    def max_age_ns(self, options: SensorOptions, least_s: float = 0.0) -> int:
        """By default a reading may serve for a little over two ticks."""
        return round(1e9 * (options.max_age_s or max(least_s, 2.5 / self.network.rate_hz, 0.05)))


def describe(error: BaseException) -> str:
    if isinstance(error, DriverError | OSError):
        return str(error)
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):  # extract_tb would read the sources
        place = f" at {frame.f_code.co_filename}:{line}"
    return f"{error!r}{place}"


def unconfirmed(actuator: Actuator) -> str | None:
    """Wait for the last write to take effect. Return what went wrong, if anything."""
    try:
        getattr(actuator, "confirm", lambda: None)()
    except (Exception, SystemExit) as error:  # it may be the user's code
        return describe(error)
    return None


def close_quietly(driver: object) -> None:
    """A driver's failure to close must not keep the others from closing."""
    try:
        getattr(driver, "close", lambda: None)()
    except Exception:  # it is the user's code
        return
