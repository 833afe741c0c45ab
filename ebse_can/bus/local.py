"""A bus for machines with no CAN: the records on its Unix socket, and its python-can interface."""

import contextlib
import select
import socket
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import can

from ebse_can.errors import InputError

RECORD = struct.Struct("=qIBBxx64s")  # stamp in ns, ID with SocketCAN's flags, length, flags, data
EXTENDED, REMOTE, ERROR = 0x80000000, 0x40000000, 0x20000000
ID_MASK = 0x1FFFFFFF
FD, OWN = 1, 2


class LocalBus(can.BusABC):
    """`can.Bus(interface="ebse_local", channel=PATH)`."""

    def __init__(
        self,
        channel: str,
        can_filters: can.typechecking.CanFilters | None = None,
        receive_own_messages: bool = False,
        **options: Any,
    ) -> None:
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
        self.socket.setblocking(False)  # or connecting to a frozen hub could wait for ever
        try:
            self.socket.connect(channel)
        except OSError:
            self.socket.close()
            raise
        self.channel_info = f"local bus {channel}"
        self._echo, self._partial = receive_own_messages, b""
        super().__init__(channel, can_filters, **options)

    def send(self, msg: can.Message, timeout: float | None = None) -> None:
        word = msg.arbitration_id | EXTENDED * msg.is_extended_id
        word |= REMOTE * msg.is_remote_frame | ERROR * msg.is_error_frame
        try:
            if timeout:
                select.select([], [self.socket], [], timeout)
            self.socket.send(RECORD.pack(0, word, len(msg.data), FD * msg.is_fd, bytes(msg.data)))
        except OSError as error:
            raise can.CanOperationError(f"Failed to transmit: {error}", error.errno) from error

    def _recv_internal(self, timeout: float | None) -> tuple[can.Message | None, bool]:
        # One record at a time: a frame held here would not make the socket readable.
        if not select.select([self.socket], [], [], timeout)[0]:
            return None, False
        try:
            chunk = self.socket.recv(RECORD.size - len(self._partial))
        except OSError:
            chunk = b""
        if not chunk:
            raise can.CanOperationError("The local bus has stopped")
        self._partial += chunk
        if len(self._partial) < RECORD.size:
            return None, False
        (stamp_ns, word, length, flags, data), self._partial = RECORD.unpack(self._partial), b""
        if flags & OWN and not self._echo:
            return None, False
        message = can.Message(
            timestamp=stamp_ns / 1e9,
            arbitration_id=word & ID_MASK,
            data=data[:length],
            is_extended_id=bool(word & EXTENDED),
            is_remote_frame=bool(word & REMOTE),
            is_error_frame=bool(word & ERROR),
            is_fd=bool(flags & FD),
            is_rx=not flags & OWN,
        )
        return message, False

    def fileno(self) -> int:
        return self.socket.fileno()

    def shutdown(self) -> None:
        super().shutdown()
        self.socket.close()


@contextlib.contextmanager
def listening_socket(path: Path) -> Iterator[socket.socket]:
    """Listen at `path`, in place of a dead process's socket but never of anything else."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM) as server:
        try:
            if path.is_socket():
                with socket.socket(socket.AF_UNIX) as probe:
                    probe.setblocking(False)
                    try:
                        probe.connect(str(path))
                    except ConnectionRefusedError:
                        path.unlink()
            server.bind(str(path))
        except OSError as error:
            raise InputError(
                f"{path}: cannot listen there: {error.strerror or error}. Stop the process that "
                "does, or choose a short, unused path in a writable folder."
            ) from None
        try:
            server.listen(128)
            server.setblocking(False)
            yield server
        finally:
            path.unlink(missing_ok=True)
