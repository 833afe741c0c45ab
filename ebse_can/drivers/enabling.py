"""When a device is enabled and disabled, and what counts as a trip."""

from abc import ABC, abstractmethod
from enum import Enum, auto

from ebse_can.drivers.base import DriverError


class Demand(Enum):
    """What the agent wants of its actuators at a close."""

    CONTROL = auto()
    SAFE = auto()  # control may resume by itself
    STOPPED = auto()  # it will resume only when somebody asks


class State(Enum):
    DISABLED = auto()
    ENABLING = auto()
    ENABLED = auto()
    TRIPPED = auto()  # it has been disabled, and stays so until the network has been stopped


class Device(ABC):
    """`follow` runs within the tick, so nothing here may wait, but for `disable_and_wait`."""

    def __init__(self, name: str, ready_s: float) -> None:
        self.name, self._ready_ns = name, round(ready_s * 1e9)
        self.state, self._trip = State.DISABLED, ""
        self._began_ns = 0
        self._asked = True  # the next enabling is somebody's wish, as the daemon's start is

    def follow(self, demand: Demand, now_ns: int) -> bool:
        """Return whether it takes commands now. Raises DriverError while it has failed."""
        if self.state in (State.ENABLING, State.ENABLED):
            self._watch(now_ns)
        if demand is Demand.STOPPED:
            self._asked = True
        if demand is not Demand.CONTROL and self.state in (State.ENABLING, State.ENABLED):
            self.state = State.DISABLED
            self._disable()
        if self.state is State.TRIPPED:
            if demand is Demand.STOPPED:
                self.state = State.DISABLED
            raise DriverError(self._trip)
        if self.state is State.DISABLED:
            why = self._absence(now_ns)
            if not self._asked and (why := why or self._fault_since_disabled()):
                raise DriverError(self._record_trip(why))
            if why:
                raise DriverError(why)
            if demand is Demand.CONTROL and (self._asked or self._has_reported(now_ns)):
                self.state, self._began_ns = State.ENABLING, now_ns
                self._enable(self._asked, now_ns)
                self._asked = False
        return self.state is State.ENABLED

    def _watch(self, now_ns: int) -> None:
        why = self._absence(now_ns)
        if not why and (why := self._not_ready(now_ns)) and self.state is State.ENABLING:
            if now_ns - self._began_ns <= self._ready_ns:
                return
            why = f"it is not ready after {self._ready_ns / 1e9:g} s (ready_s): {why}"
        if why:
            self._record_trip(why)
            self._disable()
        else:
            self.state = State.ENABLED

    def _record_trip(self, why: str) -> str:
        self.state, self._trip = State.TRIPPED, f"{why} It stays disabled until the next start."
        return self._trip

    def _has_reported(self, now_ns: int) -> bool:
        """Whether it has had the time to tell of a trip that came just before we disabled it."""
        return True

    def _fault_since_disabled(self) -> str | None:
        """What enabling it would clear, though nobody has asked for that."""
        return None

    @abstractmethod
    def _absence(self, now_ns: int) -> str | None:
        """What is wrong whether or not it is enabled, such as its silence."""

    @abstractmethod
    def _not_ready(self, now_ns: int) -> str | None:
        """Why it does not take commands, in its own words."""

    @abstractmethod
    def _enable(self, asked: bool, now_ns: int) -> None: ...

    @abstractmethod
    def _disable(self) -> None: ...

    @abstractmethod
    def disable_and_wait(self) -> None:
        """Whatever state it is in. Raises DriverError if that cannot be done."""

    @abstractmethod
    def status(self) -> str | None:
        """What it last said of itself, for `doctor`. Raises DriverError if it should have, and
        has not. None if there is nothing to listen for."""


class Switched(ABC):
    """An actuator whose value goes to devices that have to be enabled or watched."""

    @property
    @abstractmethod
    def devices(self) -> list[Device]: ...


def devices_of(actuator: object) -> list[Device]:
    return actuator.devices if isinstance(actuator, Switched) else []
