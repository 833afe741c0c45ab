"""Real-time runs of the cube, with one agent measured.

A board runs one daemon, but here six share the machine and wake at the same instant. So the one
that is measured has a core to itself, and the bus, the plant and the other five have the rest. The
bare loop runs on the measured core at the same time and priority, half a tick later, so that the
two never wait for each other. The baseline is measured in the same way.
"""

import contextlib
import os
import socket
import sys
import time
import urllib.request
from collections.abc import Iterator
from typing import Any

from benchmarks.common import CONFIGS, EBSE, Bench, bench, memory_mb, reader_of

CUBE, ARMS = CONFIGS / "cube.toml", [f"arm{i}" for i in range(1, 7)]
PRIORITY = 40
CORES = os.sched_getaffinity(0)
OURS = {min(CORES)}
THEIRS = CORES - OURS or OURS

Figures = dict[str, Any]


@contextlib.contextmanager
def _on(cores: set[int]) -> Iterator[None]:
    """The processes started within get these cores."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    yield
    os.sched_setaffinity(0, before)


def _bare(here: Bench, ticks: int, tick_s: float) -> Any:
    """Start the plant's process and the bare loop, given the time of tick 0."""
    here.spawn(sys.executable, "-m", "benchmarks.stepper", CUBE, here.folder / "plant", tick_s)
    with _on(OURS):
        arguments = 60, ticks - 30, PRIORITY, tick_s + 0.5 / 60
        return here.spawn(sys.executable, "-m", "benchmarks.sleeper", *arguments)


def _ours(here: Bench, ticks: int, network: str, watched: bool) -> tuple[Figures, Figures]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    path, stream = CONFIGS / f"{network}.toml", here.folder / "s"
    options = "--ticks", ticks, "--priority", PRIORITY
    daemons = [here.daemon(path, arm, *options) for arm in ARMS[:-1]]
    with _on(OURS):
        metrics = ("--metrics-port", port) * watched
        measured = here.daemon(path, ARMS[-1], *options, "--socket", stream, *metrics)
    if watched:
        here.spawn("sh", "-c", 'sleep 2; exec "$@" >/dev/null', "-", *EBSE, "read", stream)
    with reader_of(stream) as reader:
        first = next(iter(reader))
    bare = _bare(here, ticks, first.monotonic_s - first.time_s)
    opener, peak_mb = urllib.request.build_opener(urllib.request.ProxyHandler({})), 0.0
    while measured.poll() is None:
        with contextlib.suppress(OSError, IndexError):
            peak_mb = memory_mb(measured.pid, "VmHWM")
            if watched:
                opener.open(f"http://127.0.0.1:{port}/metrics").read()
        time.sleep(1)
    ours, *_ = map(here.result, (measured, *daemons))  # the others must have ended well too
    return ours | {"memory_mb": peak_mb}, here.result(bare)


def _baseline(here: Bench, ticks: int) -> tuple[Figures, Figures]:
    start_s, daemons = time.monotonic() + 10, []
    for arm in reversed(ARMS):
        with _on(THEIRS if daemons else OURS):
            arguments = CUBE, arm, here.channel, here.folder / "plant", start_s, ticks, PRIORITY
            daemons.append(here.spawn(sys.executable, "-m", "benchmarks.baseline", *arguments))
    time.sleep(start_s - time.monotonic())
    bare = _bare(here, ticks, start_s)
    measured, *_ = map(here.result, daemons)
    return measured, here.result(bare)


def measure(
    name: str, seconds: float, busy: bool = False, watched: bool = False
) -> tuple[Figures, Figures]:
    """The measured agent's figures, and the bare loop's. `name` is "baseline" or a network's."""
    ticks = round(60 * seconds)
    with _on(THEIRS), bench() as here:
        for core in CORES if busy else ():
            with _on({core}):
                here.spawn(sys.executable, "-c", "while True: pass")
        if name == "baseline":
            agent, bare = _baseline(here, ticks)
        else:
            agent, bare = _ours(here, ticks, name, watched)
    if not agent.get("real_time", True):
        print(f"{name}: SCHED_FIFO was refused, so this is at normal priority.")
    return agent, bare
