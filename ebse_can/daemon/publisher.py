"""The Unix socket that estimates are read from. A stuck reader costs one failed send a tick."""

import contextlib
import socket

_MOST_READERS = 32
_BUFFER_BYTES = 64 * 1024


class Publisher:
    def __init__(self, server: socket.socket) -> None:
        self._server = server
        self.readers: dict[socket.socket, bytes] = {}  # the rest of a line that was cut

    def accept(self) -> None:
        with contextlib.suppress(OSError):
            reader, _ = self._server.accept()
            if len(self.readers) >= _MOST_READERS:
                reader.close()
                return
            reader.setblocking(False)
            reader.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
            self.readers[reader] = b""

    def publish(self, line: bytes) -> None:
        """A reader with no room misses this line, and never gets half of one."""
        for reader in list(self.readers):
            try:
                if rest := self.readers[reader]:
                    rest = self.readers[reader] = rest[reader.send(rest, socket.MSG_NOSIGNAL) :]
                if not rest:
                    self.readers[reader] = line[reader.send(line, socket.MSG_NOSIGNAL) :]
            except BlockingIOError:
                continue
            except OSError:
                del self.readers[reader]
                reader.close()

    def close(self) -> None:
        for reader in self.readers:
            reader.close()
