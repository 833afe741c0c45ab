"""A daemon's connection to the bus. It never blocks, never raises, and reopens by itself.

The daemon drains a link when its timer fires and gives the event loop no reader for it, as uvloop
drops a reader for good after the POLLERR of a link that goes down.
"""

import errno
import socket
import struct
import threading
import time
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Iterator
from typing import Any

import can

from ebse_can.bus import local
from ebse_can.bus.channels import LOCAL, SOCKETCAN, Channel, LinkError, link_is_up, link_mtu
from ebse_can.network.schema import BusTable
from ebse_can.wire.frame import Arrival

UP, DOWN, MISSING, BUS_OFF = "up", "down", "missing", "bus-off"
STATES = (UP, DOWN, MISSING, BUS_OFF)
_REOPEN_NS = 100_000_000
_MOST_PER_DRAIN = 4096
_FULL = (errno.ENOBUFS, errno.EAGAIN)


class Link(ABC):
    """Opening it the first time raises LinkError. Later faults only change `state`."""

    def __init__(self, channel: Channel, bus: BusTable, ids: range) -> None:
        self.channel, self._table, self._ids = channel, bus, ids
        self._id_flag = local.EXTENDED * bus.extended_ids
        self.counts: Counter[str] = Counter()
        self.state = UP
        self._retry_ns = 0
        self._bus: can.BusABC | None = None
        self._open()

    @abstractmethod
    def _open(self) -> None: ...

    @abstractmethod
    def _read(self, into: list[Arrival]) -> None:
        """Add the waiting frames, stamped on the wall clock. May raise OSError."""

    @abstractmethod
    def _write(self, frame_id: int, data: bytes) -> None:
        """May raise OSError."""

    def drain(self) -> list[Arrival]:
        """The waiting frames, stamped on the wall clock."""
        frames: list[Arrival] = []
        if self._bus is None and not self._reopen():
            return frames
        try:
            self._read(frames)
        except OSError as error:
            self._fail(error)
        return frames

    def send(self, frame_id: int, data: bytes) -> bool:
        if self._bus is None:
            return False
        try:
            self._write(frame_id, data)
        except OSError as error:
            if error.errno not in _FULL:
                self._fail(error)
            return False
        return True

    def _fail(self, error: OSError) -> None:
        self.counts["link_faults"] += 1
        self.state = DOWN if error.errno == errno.ENETDOWN else MISSING
        self.close()

    def _reopen(self) -> bool:
        now_ns = time.monotonic_ns()
        if now_ns >= self._retry_ns:
            self._retry_ns, self.state = now_ns + _REOPEN_NS, UP
            try:
                self._open()
            except (LinkError, OSError):
                self.state = MISSING
                self.close()
        return self._bus is not None

    def close(self) -> None:
        bus, self._bus = self._bus, None
        if bus:
            bus.shutdown()


class SocketCanLink(Link):
    """python-can opens the socket. We read it ourselves, as it does not pass on MSG_CONFIRM."""

    _HEADER, _TIMESPEC = struct.Struct("=IBB2x"), struct.Struct("@ll")
    _FD_MTU, _BIT_RATE_SWITCH = 72, 1
    _SO_RXQ_OVFL, _CAN_RAW_ERR_FILTER = 40, 2
    _CONTROLLER, _BUS_OFF, _RESTARTED = 0x4, 0x40, 0x100  # classes of error frame
    _RX_OVERFLOW = 1
    _BUFFER_BYTES = 1 << 20
    _CONFIRM = int(socket.MSG_CONFIRM)

    def _open(self) -> None:
        table, name = self._table, self.channel.name
        self._bus = bus = self.channel.open(receive_own_messages=True, fd=table.fd)
        self._socket: socket.socket = bus.socket  # type: ignore[attr-defined]
        sock, self._dropped = self._socket, 0
        if table.fd and link_mtu(sock, name) < self._FD_MTU:
            self.close()
            raise LinkError(
                f"{name} is not set up for CAN FD, which the network uses. Run `sudo ip link set "
                f"{name} type can dbitrate ... fd on` (for vcan: `mtu 72`) while it is down."
            )
        flags = local.EXTENDED | local.REMOTE
        filters = [
            w for i, mask in id_filters(self._ids) for w in (i | self._id_flag, mask | flags)
        ]
        errors = self._CONTROLLER | self._BUS_OFF | self._RESTARTED
        raw = socket.SOL_CAN_RAW
        sock.setsockopt(raw, socket.CAN_RAW_FILTER, struct.pack(f"={len(filters)}I", *filters))
        sock.setsockopt(raw, self._CAN_RAW_ERR_FILTER, errors)
        sock.setsockopt(socket.SOL_SOCKET, self._SO_RXQ_OVFL, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, self._BUFFER_BYTES)
        sock.setblocking(False)
        if not link_is_up(sock, name):  # binding to a link that is down succeeds
            self.state = DOWN
            self.close()

    def _read(self, into: list[Arrival]) -> None:
        receive, header, timespec = self._socket.recvmsg, self._HEADER, self._TIMESPEC
        for _ in range(_MOST_PER_DRAIN):
            try:
                frame, notes, flags, _ = receive(self._FD_MTU, 64)
            except BlockingIOError:
                return
            word, length, _ = header.unpack_from(frame)
            if len(notes) > 1:  # the stamp, and then a count of drops once there are any
                dropped = struct.unpack("=I", notes[1][2])[0]
                self.counts["receive_overflows"] += dropped - self._dropped
                self._dropped = dropped
            if word & local.ERROR:
                self._on_error(word, frame[header.size :])
            elif word & (local.EXTENDED | local.REMOTE) == self._id_flag:
                seconds, nanoseconds = timespec.unpack(notes[0][2])
                data = frame[header.size : header.size + length]
                own = bool(flags & self._CONFIRM)
                into.append((word & local.ID_MASK, data, seconds * 10**9 + nanoseconds, own))
                self.state = UP

    def _on_error(self, classes: int, data: bytes) -> None:
        self.counts["error_frames"] += 1
        if classes & self._BUS_OFF:
            self.state = BUS_OFF
        elif classes & self._RESTARTED:
            self.state = UP
        if classes & self._CONTROLLER and data[1] & self._RX_OVERFLOW:
            self.counts["receive_overflows"] += 1

    def _write(self, frame_id: int, data: bytes) -> None:
        table = self._table
        flags = self._BIT_RATE_SWITCH if table.data_bitrate else 0
        header = self._HEADER.pack(frame_id | self._id_flag, len(data), flags)
        self._socket.send(header + data.ljust(64 if table.fd else 8, b"\0"))


class LocalLink(Link):
    def _open(self) -> None:
        self._bus = bus = self.channel.open()
        assert isinstance(bus, local.LocalBus)
        self._socket, self._partial = bus.socket, 0
        self._buffer = memoryview(bytearray(local.RECORD.size * 1024))

    def _read(self, into: list[Arrival]) -> None:
        buffer, size = self._buffer, local.RECORD.size
        try:
            count = self._socket.recv_into(buffer[self._partial :])
        except BlockingIOError:
            return
        if not count:
            raise OSError(errno.ENODEV, "the local bus has stopped")
        count += self._partial
        self._partial = partial = count % size
        flag, first, stop, own = self._id_flag, self._ids.start, self._ids.stop, local.OWN
        for stamp_ns, word, length, flags, data in local.RECORD.iter_unpack(
            buffer[: count - partial]
        ):
            if first <= word ^ flag < stop:
                into.append((word ^ flag, data[:length], stamp_ns, flags >= own))
        if partial:
            buffer[:partial] = buffer[count - partial : count]

    def _write(self, frame_id: int, data: bytes) -> None:
        record = local.RECORD.pack(0, frame_id | self._id_flag, len(data), self._table.fd, data)
        self._socket.send(record)


class PythonCanLink(Link):
    """Any other interface. Their stamps and echoes differ, so we make both ourselves.

    A thread stamps each frame as it gets it, and a frame counts as sent once the adapter has it.
    """

    def _open(self) -> None:
        options: dict[str, Any] = {"fd": True} if self._table.fd else {}
        self._bus = bus = self.channel.open(**options)
        self._waiting: deque[Arrival] = deque(maxlen=_MOST_PER_DRAIN)
        self._reader = threading.Thread(target=self._listen, args=(bus,), daemon=True)
        self._reader.start()

    def _listen(self, bus: can.BusABC) -> None:
        while self._bus is bus:
            try:
                message = bus.recv(0.1)
            except (can.CanError, OSError, ValueError):
                return
            if message is None or message.is_error_frame or message.is_remote_frame:
                continue
            # Some adapters echo unasked, and our own frames would look like a twin's.
            if message.is_rx and message.is_extended_id == self._table.extended_ids:
                arrival = message.arbitration_id, bytes(message.data), time.time_ns(), False
                self._waiting.append(arrival)

    def _read(self, into: list[Arrival]) -> None:
        while self._waiting:
            into.append(self._waiting.popleft())
        if not self._reader.is_alive():
            raise OSError(errno.ENODEV, "the adapter has stopped")

    def _write(self, frame_id: int, data: bytes) -> None:
        assert self._bus is not None
        table = self._table
        message = can.Message(
            arbitration_id=frame_id,
            data=data,
            is_extended_id=table.extended_ids,
            is_fd=table.fd,
            bitrate_switch=bool(table.data_bitrate),
        )
        try:
            self._bus.send(message, timeout=0)
        except can.CanError as error:
            raise OSError(errno.ENOBUFS, str(error)) from error
        self._waiting.append((frame_id, data, time.time_ns(), True))


def id_filters(ids: range) -> Iterator[tuple[int, int]]:
    """The fewest (ID, mask) pairs that match exactly these IDs."""
    start = ids.start
    while start < ids.stop:
        size = start & -start or 1 << 29
        while start + size > ids.stop:
            size >>= 1
        yield start, local.ID_MASK & -size
        start += size


def open_link(name: str, interface: str | None, bus: BusTable, ids: range) -> Link:
    channel = Channel(name, interface, round(bus.bitrate), round(bus.data_bitrate or 0))
    kinds: dict[str, type[Link]] = {SOCKETCAN: SocketCanLink, LOCAL: LocalLink}
    return kinds.get(channel.kind, PythonCanLink)(channel, bus, ids)
