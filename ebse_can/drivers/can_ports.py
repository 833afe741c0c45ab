"""How an actuator's frames get onto another CAN bus, and how we know that they did."""

import contextlib
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import can

from ebse_can.bus.channels import SOCKETCAN, Channel, LinkError
from ebse_can.bus.links.adapter import Adapter
from ebse_can.drivers.base import DriverError

_MOST_UNECHOED, _TRY_S, _ECHO_S = 2, 1.0, 0.1


class Port(ABC):
    @abstractmethod
    def send(self, frame: can.Message) -> None:
        """It never waits. Raises DriverError if this frame, or those before it, cannot leave."""

    @abstractmethod
    def confirm(self) -> None:
        """Wait until the last frame has left, or raise DriverError."""

    @abstractmethod
    def close(self) -> None: ...


def open_port(channel: Channel, fd: bool, only: dict[str, int]) -> Port:
    """`only` is a filter that passes the frames that will be sent. Nothing is opened yet."""
    options: dict[str, Any] = {"fd": True} if fd else {}
    if channel.is_adapter:
        return _AdapterPort(channel, options)
    if channel.kind == SOCKETCAN:
        options |= {"receive_own_messages": True, "can_filters": [only]}
    return _SocketPort(channel, options)


class _AdapterPort(Port):
    """A thread sends, so a failure shows at the next frame. No adapter tells of acknowledgement."""

    def __init__(self, channel: Channel, options: dict[str, Any]) -> None:
        self._channel, self._options = channel, options
        self._adapter: Adapter | None = None

    def send(self, frame: can.Message) -> None:
        """Only the first call waits, and that is the safe value's, before any tick."""
        if self._adapter is None:
            self._adapter = Adapter(self._channel, self._options, must_open=False)
        was_failing = self._adapter.is_failing
        self._require(self._adapter.send(frame) and not was_failing)

    def confirm(self) -> None:
        self._require(self._adapter is not None and self._adapter.flush())

    def _require(self, works: bool) -> None:
        if not works:
            raise DriverError(f"cannot send on {self._channel.name}. Check the adapter.")

    def close(self) -> None:
        if self._adapter:
            self._adapter.close()


class _SocketPort(Port):
    """With nobody to acknowledge, SocketCAN would queue commands and let them out later, stale.

    So a frame is withheld while earlier ones have no echo, but for one try a second.
    """

    def __init__(self, channel: Channel, options: dict[str, Any]) -> None:
        self._channel, self._options = channel, options
        self._echoes = channel.kind == SOCKETCAN
        self._bus: can.BusABC | None = None
        self._unechoed, self._sent_s = 0, 0.0
        self._last: can.Message | None = None
        self._withheld = self._last_has_left = False

    def send(self, frame: can.Message) -> None:
        with self._failing_cleanly():
            if self._bus is None:
                self._bus, self._unechoed = self._channel.open(**self._options), 0
            while self._take_echo(0):
                pass
            stuck = self._unechoed >= _MOST_UNECHOED
            self._withheld = stuck and time.monotonic() - self._sent_s < _TRY_S
            self._last, self._last_has_left = frame, not self._echoes
            if not self._withheld:
                self._bus.send(frame, timeout=0)
                self._unechoed, self._sent_s = self._unechoed + self._echoes, time.monotonic()
        if stuck:
            raise self._unacknowledged()

    def confirm(self) -> None:
        end_s = time.monotonic() + _ECHO_S
        with self._failing_cleanly():
            while not self._last_has_left and (left_s := end_s - time.monotonic()) > 0:
                if not self._take_echo(left_s):
                    break
        if not self._last_has_left:
            raise self._unacknowledged()

    def _take_echo(self, timeout_s: float) -> bool:
        """False if no frame came."""
        heard = self._bus.recv(timeout_s) if self._bus and self._echoes else None
        if heard and not heard.is_rx and not heard.is_error_frame:
            self._unechoed = 0
            self._last_has_left = self._last is not None and heard.data == self._last.data
        return heard is not None

    def _unacknowledged(self) -> DriverError:
        name = self._channel.name
        return DriverError(f"nobody on {name} acknowledges. Check the wiring and the receiver.")

    @contextlib.contextmanager
    def _failing_cleanly(self) -> Iterator[None]:
        try:
            yield
        except (can.CanError, LinkError) as error:
            self.close()
            raise DriverError(f"cannot send on {self._channel.name}: {error}") from None

    def close(self) -> None:
        bus, self._bus = self._bus, None
        if bus:
            if self._withheld and self._last:  # after a stop, that is the safe value
                with contextlib.suppress(can.CanError):
                    bus.send(self._last, timeout=0)
            bus.shutdown()
        self._withheld = self._last_has_left = False
