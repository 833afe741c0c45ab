"""Compiling an agent's firmware for this machine, so that it can stand in for the Python one."""

import ctypes
import hashlib
import os
import shlex
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from ebse_can.core.protocol import Protocol
from ebse_can.errors import EbseError, InputError
from ebse_can.files.output import cannot_write
from ebse_can.firmware.library import SOURCES, Library
from ebse_can.firmware.limits import why_double

# Compiling takes longer than any run would gain from optimizing.
_FLAGS = "-std=c99", "-O0", "-shared", "-fPIC", "-Wl,-Bsymbolic"
_MOST_KEPT = 2000  # compiled agents, of about 50 kB each


class Compiled(NamedTuple):
    functions: ctypes.CDLL
    real: type[ctypes.c_float] | type[ctypes.c_double]
    frame_bytes: int


def compiler() -> list[str] | None:
    command = shlex.split(os.environ.get("CC") or "cc")
    return command if shutil.which(command[0]) else None


def _cache() -> Path:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "ebse-can/firmware")
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(folder, error) from None
    return folder


def _compile(library: Library, command: list[str]) -> Path:
    files = {name: text for name, text in library.files.items() if "/" not in name}
    files["probe.c"] = (SOURCES / "host/probe.c").read_text("utf-8")
    digest = hashlib.sha256(repr((command, _FLAGS, files, os.uname().machine)).encode())
    if (path := _cache() / f"{digest.hexdigest()[:32]}.so").exists():
        return path
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text, "utf-8")
        Path(folder, "all.c").write_text(
            "".join(f'#include "{n}"\n' for n in files if n[-1] == "c")
        )
        arguments = [*command, *_FLAGS, "all.c", "-o", "node.so", "-lm"]
        done = subprocess.run(arguments, cwd=folder, capture_output=True, text=True, check=False)
        if done.returncode:
            raise EbseError(f"{command[0]} cannot compile the firmware:\n{done.stderr[-2000:]}")
        Path(folder, "node.so").replace(path)
    return path


def _load(path: Path, double: bool, frame_bytes: int) -> Compiled:
    c, real = ctypes.CDLL(str(path)), ctypes.c_double if double else ctypes.c_float
    for function in (c.probe_values, c.probe_readings, c.probe_applied):
        function.restype = ctypes.POINTER(real)
    c.ebse_transmit.restype = ctypes.c_bool
    return Compiled(c, real, frame_bytes)


def compile_followers(
    protocol: Protocol, double: bool | None = None, only: int | None = None
) -> dict[int, Compiled]:
    """By rank. They are in single precision wherever that will do, and are kept for next time."""
    network = protocol.network
    if not network.followers:
        return {}
    double = bool(why_double(protocol)) if double is None else double
    ranks = sorted(network.followers) if only is None else [only]
    libraries = {rank: Library(protocol, network.agents[rank], double) for rank in ranks}
    if (command := compiler()) is None:
        raise InputError(
            "To run an agent as firmware here takes a C compiler. Install gcc, or set CC."
        )
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        paths = list(pool.map(lambda each: _compile(each, command), libraries.values()))
    compiled = {
        rank: _load(path, double, library.frame_bytes)
        for (rank, library), path in zip(libraries.items(), paths, strict=True)
    }
    if len(kept := list(_cache().glob("*.so"))) > _MOST_KEPT:
        for path in set(kept) - set(paths):
            path.unlink(missing_ok=True)
    return compiled
