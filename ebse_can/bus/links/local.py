"""The link to a local bus."""

import errno
import socket

from ebse_can.bus import records
from ebse_can.bus.links.base import SocketLink
from ebse_can.wire.frame import Arrival


class LocalLink(SocketLink):
    def _open(self) -> None:
        self._socket, self._partial = self.channel.open_socket(), 0
        self._buffer = memoryview(bytearray(records.RECORD.size * 1024))

    def _read(self, sock: socket.socket, into: list[Arrival]) -> None:
        buffer, size = self._buffer, records.RECORD.size
        try:
            count = sock.recv_into(buffer[self._partial :])
        except BlockingIOError:
            return
        if not count:
            raise OSError(errno.ENODEV, "the local bus has stopped")
        count += self._partial
        self._partial = partial = count % size
        flag, first, stop, own = self._id_flag, self._ids.start, self._ids.stop, records.OWN
        for stamp_ns, word, length, flags, data in records.RECORD.iter_unpack(
            buffer[: count - partial]
        ):
            if first <= word ^ flag < stop:
                into.append((word ^ flag, data[:length], stamp_ns, flags >= own))
        if partial:
            buffer[:partial] = buffer[count - partial : count]

    def _write(self, sock: socket.socket, frame_id: int, data: bytes) -> None:
        record = records.RECORD.pack(0, frame_id | self._id_flag, len(data), self._table.fd, data)
        sock.send(record)
