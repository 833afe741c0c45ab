"""The two ends of a Unix socket."""

import contextlib
import socket
from collections.abc import Iterator
from pathlib import Path

from ebse_can.errors import InputError


def connected_socket(path: str) -> socket.socket:
    """It never blocks, or connecting to a frozen process could wait for ever."""
    client = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
    client.setblocking(False)
    try:
        client.connect(path)
    except OSError:
        client.close()
        raise
    return client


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
