"""python-can's interface to the local bus, which is for machines with no CAN."""

import select
from typing import Any

import can

from ebse_can.bus.records import ERROR, EXTENDED, FD, ID_MASK, OWN, RECORD, REMOTE
from ebse_can.bus.unix import connected_socket


class LocalBus(can.BusABC):
    """`can.Bus(interface="ebse_local", channel=PATH)`."""

    def __init__(
        self,
        channel: str,
        can_filters: can.typechecking.CanFilters | None = None,
        receive_own_messages: bool = False,
        **options: Any,
    ) -> None:
        self.socket = connected_socket(channel)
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
