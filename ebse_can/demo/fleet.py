"""The demo's processes: a local bus, and one `ebse-can run` for each agent."""

import contextlib
import ctypes
import json
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import IO, Any

from ebse_can.client.estimates import Estimate, decode
from ebse_can.errors import EbseError
from ebse_can.network.model import Member

_PR_SET_PDEATHSIG = 1
_START_TIMEOUT_S = 300
_STOP_TIMEOUT_S = 10


def spawn(
    arguments: list[str], log: Path, output: IO[bytes] | None = None
) -> subprocess.Popen[bytes]:
    """Start `ebse-can` out of Ctrl-C's reach, and bound to end with us however we end."""
    prctl = ctypes.CDLL(None).prctl
    with log.open("ab") as errors:
        return subprocess.Popen(
            [sys.executable, "-m", "ebse_can", *arguments],
            stdin=subprocess.DEVNULL,
            stdout=output or subprocess.PIPE,
            stderr=errors,
            start_new_session=True,
            preexec_fn=lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGTERM),  # noqa: PLW1509
        )


def stop(process: subprocess.Popen[bytes]) -> bytes:
    """End a process, and return what it printed."""
    process.terminate()
    process.send_signal(signal.SIGCONT)
    try:
        return process.communicate(timeout=_STOP_TIMEOUT_S)[0]
    except subprocess.TimeoutExpired:
        process.kill()
        return process.communicate()[0]


@contextlib.contextmanager
def local_bus(
    folder: Path, bitrate: float | None = None, data_bitrate: float | None = None
) -> Iterator[str]:
    """Serve a bus, and give its channel. With no bit rate, frames take no time."""
    path, log = folder / "bus.sock", folder / "bus.txt"
    rates = {"bitrate": bitrate, "data-bitrate": data_bitrate}
    hub = spawn(["bus", str(path), *(f"--{k}={rate}" for k, rate in rates.items() if rate)], log)
    try:
        deadline_s = time.monotonic() + _START_TIMEOUT_S
        while not _answers(path):
            if hub.poll() is not None or time.monotonic() > deadline_s:
                raise EbseError(f"The local bus did not start: {log.read_text().strip()}")
            time.sleep(0.01)
        yield str(path)
    finally:
        stop(hub)


def _answers(path: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(str(path)) == 0


class BoardState(StrEnum):
    STARTING = "starting"  # it has no estimate yet
    RUNNING = "running"
    KILLED = "killed"
    ENDED = "ended"


class AgentProcess:
    """A daemon, and our end of its stream of estimates."""

    def __init__(self, member: Member, arguments: list[str], folder: Path) -> None:
        self.member = member
        self.socket_path = folder / f"agent{member.rank}.sock"
        self._log = folder / f"agent{member.rank}.txt"
        self._output = folder / f"agent{member.rank}.out"
        self._arguments = [
            *arguments,
            f"--agent={member.name}",
            f"--socket={self.socket_path}",
            "--json",
        ]
        self._stream: socket.socket | None = None
        self._partial = b""
        self._start()

    def _start(self) -> None:
        self.latest: Estimate | None = None
        with self._output.open("wb") as output:  # a user's plant that prints would fill a pipe
            self.process = spawn(self._arguments, self._log, output)

    @property
    def state(self) -> BoardState:
        if (status := self.process.poll()) is not None:
            return BoardState.KILLED if status < 0 else BoardState.ENDED
        return BoardState.RUNNING if self.latest and self.latest.state else BoardState.STARTING

    def kill(self) -> None:
        """As a power cut would: it tells nobody, and its actuators stay where they are."""
        self.process.kill()
        self.process.wait()

    def restart(self) -> None:
        self.stop()
        self._start()

    def read(self) -> list[Estimate]:
        """The estimates that have come since the last call."""
        if self._stream is None:
            stream = socket.socket(socket.AF_UNIX)
            stream.setblocking(False)
            if stream.connect_ex(str(self.socket_path)):
                stream.close()
                return []
            self._stream, self._partial = stream, b""
        with contextlib.suppress(OSError):
            while chunk := self._stream.recv(1 << 16):
                self._partial += chunk
        *lines, self._partial = self._partial.split(b"\n")
        estimates = [decode(line) for line in lines]
        if estimates:
            self.latest = estimates[-1]
        return estimates

    def has_ended(self) -> bool:
        """Raises if it ended with an error of its own."""
        status = self.process.poll()
        if status is not None and status > 0:
            lines = self._log.read_text(errors="replace").strip().splitlines()
            raise EbseError(f"The agent {self.member.name} stopped: {''.join(lines[-1:])}")
        return status is not None

    def stop(self) -> dict[str, Any]:
        """Return its summary, which is empty if it was killed."""
        if self.process.poll() is None:
            stop(self.process)
        if self._stream:
            self._stream.close()
            self._stream = None
        if self.process.returncode:
            return {}
        printed = self._output.read_bytes()  # the summary is last, after whatever a plant printed
        summary: dict[str, Any] = json.loads(printed[printed.rfind(b'{\n  "') :] or "{}")
        return summary
