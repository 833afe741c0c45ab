"""The link to a local bus."""

import errno

from ebse_can.bus import local
from ebse_can.bus.links.base import SocketLink
from ebse_can.wire.frame import Arrival


class LocalLink(SocketLink):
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
