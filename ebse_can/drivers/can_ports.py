"""The one opening of a CAN bus that all of an agent's devices on it share."""

import contextlib
import os
import select
import threading
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import can

from ebse_can.bus.channels import SOCKETCAN, Channel, LinkError, to_frame
from ebse_can.bus.records import ID_MASK
from ebse_can.bus.timetable import Timetable
from ebse_can.drivers.base import Context, DriverError, Options
from ebse_can.drivers.threaded import step_down
from ebse_can.wire.frame import Frame

_MOST_UNECHOED, _TRY_S, _ECHO_S, _REOPEN_S = 2, 1.0, 0.1, 0.2
_MOST_AT_ONCE = 64


class ChannelOptions(Options):
    channel: str
    interface: str | None = None
    bitrate: int | None = None


class Ids(NamedTuple):
    """The IDs that equal `id` in the bits of `mask`."""

    id: int
    extended: bool
    mask: int = ID_MASK

    def has(self, frame_id: int, extended: bool) -> bool:
        return extended == self.extended and not (frame_id ^ self.id) & self.mask


class Port(ABC):
    """Listeners and planned calls run in the port's thread, so they must be quick."""

    timetable: Timetable

    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self.claims: dict[Ids, str] = {}  # the IDs that devices use, and for what
        self.pages: Counter[int] = Counter()  # by ID: how many frames it sends on each tick
        self._listeners: list[tuple[Ids, Callable[[Frame], None]]] = []
        self._withheld: dict[int, can.Message] = {}  # by ID: the last, which leaves on closing

    def claim(self, ids: Ids, name: str, fd: bool = False) -> None:
        """Say which frames will be sent or heard. Nothing is opened yet."""
        self.claims[ids] = name

    def listen(self, ids: Ids, on_frame: Callable[[Frame], None]) -> None:
        """For IDs that have been claimed. Our own frames count too."""
        self._listeners.append((ids, on_frame))
        self._start()

    def call_at(self, due_ns: int, call: Callable[[], None]) -> None:
        self._start()
        self.timetable.call_at(due_ns, call)

    def _deliver(self, message: can.Message) -> None:
        frame = None
        for ids, on_frame in self._listeners:
            if ids.has(message.arbitration_id, message.is_extended_id):
                if not (message.is_remote_frame or message.is_error_frame):
                    on_frame(frame := frame or to_frame(message))

    @abstractmethod
    def _start(self) -> None: ...

    @property
    @abstractmethod
    def problem(self) -> str | None:
        """Why it is not open."""

    @abstractmethod
    def send(self, frame: can.Message) -> None:
        """It never waits. Raises DriverError if this frame, or those before it, cannot leave."""

    def take_back(self, frame_id: int) -> None:
        """A frame of this ID that `send` has refused must not leave later."""
        self._withheld.pop(frame_id, None)

    @abstractmethod
    def confirm(self) -> None:
        """Wait until the last frame has left, or raise DriverError."""


def port_of(options: ChannelOptions, context: Context) -> Port:
    is_path = "/" in options.channel and "://" not in options.channel
    name = str(context.path(options.channel)) if is_path else options.channel
    channel = Channel(name, options.interface, options.bitrate)
    channel.check_name()
    return context.share(
        ("port", channel.identity),
        lambda: _AdapterPort(channel, context) if channel.is_adapter else _SocketPort(channel),
    )


class _AdapterPort(Port):
    """A thread sends, so a failure shows at the next frame. No adapter tells of acknowledgement."""

    def __init__(self, channel: Channel, context: Context) -> None:
        super().__init__(channel)
        self._adapter, self._may_open = context.adapter(channel), context.opens_adapters
        self._adapter.listeners.append(lambda message, _: self._deliver(message))
        self.timetable = self._adapter.timetable

    def claim(self, ids: Ids, name: str, fd: bool = False) -> None:
        super().claim(ids, name)
        if fd:
            self._adapter.use_fd()

    def _start(self) -> None:
        """Only the first call waits, and that is before any tick."""
        if self._may_open:
            self._adapter.start()

    @property
    def problem(self) -> str | None:
        return str(self._adapter.error or "") or None

    def send(self, frame: can.Message) -> None:
        self._start()
        was_failing = self._adapter.is_failing
        self._require(self._adapter.send(frame) and not was_failing)

    def confirm(self) -> None:
        self._require(self._adapter.is_open and self._adapter.flush())

    def _require(self, works: bool) -> None:
        if not works:
            raise DriverError(f"cannot send on {self.channel.name}. Check the adapter.")


class _SocketPort(Port):
    """With nobody to acknowledge, SocketCAN would queue commands and let them out later, stale.

    So a frame is withheld while earlier ones of its ID have no echo, but for one try a second.
    """

    def __init__(self, channel: Channel) -> None:
        super().__init__(channel)
        self._echoes = channel.kind == SOCKETCAN
        self._bus: can.BusABC | None = None
        self._problem: str | None = None
        self._reading = threading.Lock()  # also held to open and close
        self._unechoed: Counter[int] = Counter()  # by ID
        self._awaited: can.Message | None = None  # the last frame, until it has left
        self._sent_s, self._closed = 0.0, False
        self._bell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self.timetable = Timetable(self._ring)
        self._thread = threading.Thread(target=self._work, daemon=True)

    def claim(self, ids: Ids, name: str, fd: bool = False) -> None:
        super().claim(ids, name)
        if bus := self._bus:
            bus.set_filters(self._filters())

    def _filters(self) -> "can.typechecking.CanFilters":
        return [
            {"can_id": i.id, "can_mask": i.mask, "extended": i.extended} for i in [*self.claims]
        ]

    @property
    def problem(self) -> str | None:
        return self._problem

    def _ring(self) -> None:
        if not self._closed:
            os.eventfd_write(self._bell, 1)

    def _start(self) -> None:
        if self._thread.ident is None:
            self._opened()  # now, so that no frame from here on is missed
            self._thread.start()

    def _opened(self) -> can.BusABC | None:
        if self._bus is None and not self._closed:
            with self._reading:
                try:
                    self._bus = self._bus or self.channel.open(
                        fd=True, receive_own_messages=True, can_filters=self._filters()
                    )
                    self._unechoed.clear()
                except LinkError as error:
                    self._problem = str(error)
        return self._bus

    def _work(self) -> None:
        step_down()
        while not self._closed:
            wait_s, bus = self.timetable.run_due(), self._opened()
            wait_s = _REOPEN_S if wait_s is None else min(wait_s, _REOPEN_S)
            with contextlib.suppress(OSError, ValueError):  # another thread has closed the socket
                sources = [self._bell, bus.fileno()] if bus else [self._bell]
                if self._bell in select.select(sources, [], [], wait_s)[0]:
                    os.eventfd_read(self._bell)
            self._read()

    def _read(self) -> None:
        """Take the frames that wait, unless another thread is at it."""
        if not self._reading.acquire(blocking=False):
            return
        try:
            for _ in range(_MOST_AT_ONCE):
                if not self._bus or (heard := self._bus.recv(0)) is None:
                    break
                self._problem = None
                if not heard.is_rx and not heard.is_error_frame:
                    self._on_echo(heard)
                self._deliver(heard)
        except can.CanError as error:
            self._problem = f"{self.channel.name} is down: {error}"
            self._shut()
        finally:
            self._reading.release()

    def _on_echo(self, heard: can.Message) -> None:
        self._unechoed.clear()
        last = self._awaited
        if last and (heard.arbitration_id, heard.data) == (last.arbitration_id, last.data):
            self._awaited = None

    def send(self, frame: can.Message) -> None:
        frame_id = frame.arbitration_id
        if self._unechoed[frame_id] >= _MOST_UNECHOED or self._thread.ident is None:
            self._read()
        self._awaited = frame
        if (bus := self._opened()) is None:
            raise DriverError(f"cannot send on {self.channel.name}: {self._problem}")
        stuck = self._unechoed[frame_id] >= _MOST_UNECHOED * max(self.pages[frame_id], 1)
        if stuck and time.monotonic() - self._sent_s < _TRY_S:
            self._withheld[frame_id] = frame
        else:
            self._withheld.pop(frame_id, None)
            self._unechoed[frame_id] += self._echoes
            self._sent_s = time.monotonic()
            try:
                bus.send(frame, timeout=0)
            except (can.CanError, ValueError) as error:
                self._unechoed[frame_id] -= self._echoes
                raise DriverError(f"cannot send on {self.channel.name}: {error}") from None
            if not self._echoes:
                self._awaited = None
        if stuck:
            raise self._unacknowledged()

    def confirm(self) -> None:
        last, end_s = self._awaited, time.monotonic() + _ECHO_S
        while last and self._awaited is last:
            if time.monotonic() > end_s:
                raise self._unacknowledged()
            time.sleep(0.001)
            self._read()

    def _unacknowledged(self) -> DriverError:
        name = self.channel.name
        return DriverError(f"nobody on {name} acknowledges. Check the wiring and the receiver.")

    def _shut(self) -> None:
        bus, self._bus = self._bus, None
        if bus:
            bus.shutdown()

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        os.eventfd_write(self._bell, 1)
        if self._thread.is_alive():
            self._thread.join(1)
        for frame in self._withheld.values():  # after a stop, these are the safe values
            with contextlib.suppress(can.CanError):
                if self._bus:
                    self._bus.send(frame, timeout=0)
        self._shut()
        os.close(self._bell)
