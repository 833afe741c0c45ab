"""What every link offers, and how one that is a socket is reopened."""

import errno
import socket
import time
from abc import ABC, abstractmethod
from collections import Counter

from ebse_can.bus import records
from ebse_can.bus.channels import Channel, LinkError
from ebse_can.network.schema import BusTable
from ebse_can.wire.frame import Arrival

UP, DOWN, MISSING, BUS_OFF = "up", "down", "missing", "bus-off"
STATES = (UP, DOWN, MISSING, BUS_OFF)
MOST_PER_DRAIN = 4096
_REOPEN_NS = 100_000_000
_FULL = (errno.ENOBUFS, errno.EAGAIN)


class Link(ABC):
    """Opening it the first time raises LinkError. Later faults only change `state`."""

    def __init__(self, channel: Channel, bus: BusTable, ids: range) -> None:
        self.channel, self._table, self._ids = channel, bus, ids
        self.counts: Counter[str] = Counter()
        self.state = UP

    @abstractmethod
    def drain(self) -> list[Arrival]:
        """The waiting frames, stamped on the wall clock."""

    @abstractmethod
    def send(self, frame_id: int, data: bytes) -> bool:
        """False if the frame cannot be taken now. It has left once its echo is drained."""

    @abstractmethod
    def close(self) -> None: ...


class SocketLink(Link):
    """A socket opens, sends and closes without waiting, so the tick does all of that itself."""

    def __init__(self, channel: Channel, bus: BusTable, ids: range) -> None:
        super().__init__(channel, bus, ids)
        self._id_flag = records.EXTENDED * bus.extended_ids
        self._retry_ns = 0
        self._socket: socket.socket | None = None
        self._open()

    @abstractmethod
    def _open(self) -> None: ...

    @abstractmethod
    def _read(self, sock: socket.socket, into: list[Arrival]) -> None:
        """Add the waiting frames, stamped on the wall clock. May raise OSError."""

    @abstractmethod
    def _write(self, sock: socket.socket, frame_id: int, data: bytes) -> None:
        """May raise OSError."""

    def drain(self) -> list[Arrival]:
        frames: list[Arrival] = []
        if (sock := self._socket or self._reopen()) is None:
            return frames
        try:
            self._read(sock, frames)
        except OSError as error:
            self._fail(error)
        return frames

    def send(self, frame_id: int, data: bytes) -> bool:
        if self._socket is None:
            return False
        try:
            self._write(self._socket, frame_id, data)
        except OSError as error:
            if error.errno not in _FULL:
                self._fail(error)
            return False
        return True

    def _fail(self, error: OSError) -> None:
        self.counts["link_faults"] += 1
        self.state = DOWN if error.errno == errno.ENETDOWN else MISSING
        self.close()

    def _reopen(self) -> socket.socket | None:
        now_ns = time.monotonic_ns()
        if now_ns >= self._retry_ns:
            self._retry_ns, self.state = now_ns + _REOPEN_NS, UP
            try:
                self._open()
            except (LinkError, OSError):
                self.state = MISSING
                self.close()
        return self._socket

    def close(self) -> None:
        sock, self._socket = self._socket, None
        if sock:
            sock.close()
