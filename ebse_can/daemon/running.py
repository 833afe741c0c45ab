"""Which agents run on this machine, so that nothing else touches their devices."""

import contextlib
import hashlib
import os
import socket
from pathlib import Path

_SOCKETS = Path("/proc/net/unix")


def _mark(network: str, agent: str) -> str:
    return "ebse-can/" + hashlib.sha256(f"{network}\n{agent}".encode()).hexdigest()[:16]


class RunningMark:
    """A name in the abstract socket namespace: all users see it, and it ends with its process."""

    def __init__(self, network: str, agent: str) -> None:
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        with contextlib.suppress(OSError):
            self._socket.bind(f"\0{_mark(network, agent)}/{os.urandom(8).hex()}")

    def close(self) -> None:
        self._socket.close()


def is_running(network: str, agent: str, agent_file: Path) -> bool:
    """The command lines show a daemon of an older release, or one whose files have changed."""
    with contextlib.suppress(OSError):
        if f"@{_mark(network, agent)}/".encode() in _SOCKETS.read_bytes():
            return True
    wanted = os.path.realpath(agent_file)
    return any(_runs(process, wanted) for process in Path("/proc").glob("[0-9]*"))


def _runs(process: Path, agent_file: str) -> bool:
    with contextlib.suppress(OSError, ValueError):
        words = os.fsdecode((process / "cmdline").read_bytes()).split("\0")
        at = words.index("run", 1)
        if os.path.basename(words[at - 1]) in ("ebse-can", "ebse_can"):
            return agent_file in (os.path.realpath(process / "cwd" / w) for w in words[at + 1 :])
    return False
