"""The process that stands for the wire of a local bus.

It stamps each frame with the wall clock, as the kernel does, and gives it to every client, the
sender included. With no bit rate it does so at once, and with one at the frame's end.
"""

import contextlib
import select
import socket
import struct
import time
from collections.abc import Iterable

from ebse_can.bus.arbitration import Wire
from ebse_can.bus.records import OWN, RECORD

_STAMP = struct.Struct("=q")
_FLAGS_AT = 13
_READ_BYTES = RECORD.size * 512
_MOST_WAITING = 64  # a client with more is not read, so its socket fills and its sends fail


class _Client:
    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection
        self._unread = self._unsent = b""

    def take(self) -> list[bytes] | None:
        """The records that it has sent, or None if it has left."""
        try:
            chunk = self.connection.recv(_READ_BYTES)
        except OSError:
            return None
        received, size = self._unread + chunk, RECORD.size
        whole = len(received) - len(received) % size
        self._unread = received[whole:]
        return [received[at : at + size] for at in range(0, whole, size)] if chunk else None

    def give(self, records: bytes) -> None:
        """A client that does not read loses whole frames, as with a full receive buffer."""
        waiting = self._unsent + records
        try:
            sent = self.connection.send(waiting, socket.MSG_NOSIGNAL)
        except OSError:
            sent = 0
        self._unsent = waiting[sent : sent + (len(waiting) - sent) % RECORD.size]


class _Hub:
    def __init__(
        self, server: socket.socket, poller: select.epoll, wire: Wire[_Client] | None
    ) -> None:
        self._server, self._poller, self._wire = server, poller, wire
        self._clients: dict[int, _Client] = {}
        self._paused: set[_Client] = set()
        poller.register(server, select.EPOLLIN)

    def step(self) -> None:
        events = self._wait()
        now_ns = time.monotonic_ns()
        for descriptor, _ in events:
            if client := self._clients.get(descriptor):
                self._read(client, now_ns)
            else:
                self._accept()
        if wire := self._wire:
            self._deliver(wire.advance(now_ns))
            for client in [c for c in self._paused if wire.waiting(c) < _MOST_WAITING]:
                self._paused.remove(client)
                self._poller.register(client.connection, select.EPOLLIN)

    def _wait(self) -> list[tuple[int, int]]:
        if self._wire is None or (due_ns := self._wire.due_ns) is None:
            return self._poller.poll()
        # epoll's own timeout is in milliseconds, which is several frames.
        readable = select.select([self._poller], [], [], max(0, due_ns - time.monotonic_ns()) / 1e9)
        return self._poller.poll(0) if readable[0] else []

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            connection, _ = self._server.accept()
            connection.setblocking(False)
            self._clients[connection.fileno()] = _Client(connection)
            self._poller.register(connection, select.EPOLLIN)

    def _read(self, client: _Client, now_ns: int) -> None:
        if (records := client.take()) is None:  # what it sent before still goes out
            self._clients.pop(client.connection.fileno()).connection.close()
        elif self._wire is None:
            self._deliver((client, record, now_ns) for record in records)
        else:
            for record in records:
                self._wire.offer(client, record, now_ns)
            if self._wire.waiting(client) >= _MOST_WAITING:
                self._paused.add(client)
                self._poller.unregister(client.connection)

    def _deliver(self, frames: Iterable[tuple[_Client, bytes, int]]) -> None:
        to_wall_ns, heard = _wall_clock_offset_ns(), bytearray()
        own_flags: dict[_Client, list[int]] = {}
        for sender, record, end_ns in frames:
            own_flags.setdefault(sender, []).append(len(heard) + _FLAGS_AT)
            heard += _STAMP.pack(end_ns + to_wall_ns) + record[_STAMP.size :]
        if not heard:
            return
        for client in self._clients.values():
            records = heard.copy() if client in own_flags else heard
            for at in own_flags.get(client, ()):
                records[at] |= OWN
            client.give(bytes(records))


def _wall_clock_offset_ns() -> int:
    """Being preempted between the two readings lowers it, so the larger of two tries is taken."""
    return max(time.time_ns() - time.monotonic_ns(), time.time_ns() - time.monotonic_ns())


def run_hub(
    server: socket.socket, bitrate: float | None = None, data_bitrate: float | None = None
) -> None:
    """Serve until interrupted."""
    with select.epoll() as poller:
        hub = _Hub(server, poller, Wire(bitrate, data_bitrate) if bitrate else None)
        while True:
            hub.step()
