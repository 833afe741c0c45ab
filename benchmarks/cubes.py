"""Real-time runs of the cube, with one agent measured.

A board runs one daemon, but here six share the machine and wake at the same instant. So the one
that is measured has a core to itself, and the bus, the plant and the other five have the rest. The
two bare loops run on the measured core at the same time and priority, later in the tick, so that
none waits for another. The baseline is measured in the same way. A release runs with its own
network file, plant and stepper.
"""

import contextlib
import os
import socket
import subprocess
import sys
import time
import urllib.request
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from benchmarks.common import EBSE, Bench, bench, memory_mb, reader_of
from benchmarks.releases import THIS_TREE, Release

ARMS = [f"arm{i}" for i in range(1, 7)]
PRIORITY = 40
CORES = os.sched_getaffinity(0)
OURS = {min(CORES)}
THEIRS = CORES - OURS or OURS
_BARE_PHASES = 0.5, 0.75  # of a tick
_BARE_MARGIN_TICKS = 60
_OVERDUE_S = 10

Figures = dict[str, Any]


class Run(NamedTuple):
    agent: Figures
    bare: Figures
    second_bare: Figures


def sample_to_write_us(agents: Iterable[Figures], point: str) -> list[float]:
    """Of those that report it, which the first release does not."""
    return [times[point] for agent in agents if (times := agent.get("sample_to_write_us"))]


@contextlib.contextmanager
def on_cores(cores: set[int]) -> Iterator[None]:
    """The processes started within get these cores."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    yield
    os.sched_setaffinity(0, before)


def _bare(here: Bench, ticks: int, tick_s: float) -> list[subprocess.Popen[bytes]]:
    """Start the plant's process and the bare loops, given the time of tick 0."""
    cube = here.release.network("cube")
    here.spawn(sys.executable, "-m", "benchmarks.stepper", cube, here.folder / "plant", tick_s)
    # They must end before the agent does: its exit holds the core at their priority.
    left = max(1, ticks - max(0, round((time.monotonic() - tick_s) * 60)) - _BARE_MARGIN_TICKS)
    with on_cores(OURS):
        command = sys.executable, "-m", "benchmarks.sleeper", 60, left, PRIORITY
        return [here.spawn(*command, tick_s + phase / 60) for phase in _BARE_PHASES]


def _ours(here: Bench, ticks: int, network: str, watched: bool) -> Run:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    path, stream = here.release.network(network), here.folder / "s"
    options = "--ticks", ticks, "--priority", PRIORITY
    daemons = [here.daemon(path, arm, *options) for arm in ARMS[:-1]]
    with on_cores(OURS):
        metrics = ("--metrics-port", port) * watched
        measured = here.daemon(path, ARMS[-1], *options, "--socket", stream, *metrics)
    if watched:
        here.spawn("sh", "-c", 'sleep 2; exec "$@" >/dev/null', "-", *EBSE, "read", stream)
    with reader_of(stream) as reader:
        first = next(iter(reader))
    bare = _bare(here, ticks, first.monotonic_s - first.time_s)
    opener, peak_mb = urllib.request.build_opener(urllib.request.ProxyHandler({})), 0.0
    deadline_s = time.monotonic() + ticks / 60 + _OVERDUE_S
    while measured.poll() is None:
        if time.monotonic() > deadline_s:
            for daemon in (measured, *daemons):
                daemon.kill()
            raise TimeoutError(f"{network} on {here.release.name} did not reach its last tick")
        with contextlib.suppress(OSError, IndexError):
            peak_mb = memory_mb(measured.pid, "VmHWM")
            if watched:
                opener.open(f"http://127.0.0.1:{port}/metrics").read()
        time.sleep(1)
    ours, *_ = map(here.result, (measured, *daemons))  # the others must have ended well too
    return Run(ours | {"memory_mb": peak_mb}, *map(here.result, bare))


def _baseline(here: Bench, ticks: int) -> Run:
    start_s, daemons = time.monotonic() + 10, []
    cube = here.release.network("cube")
    for arm in reversed(ARMS):
        with on_cores(THEIRS if daemons else OURS):
            arguments = cube, arm, here.channel, here.folder / "plant", start_s, ticks, PRIORITY
            daemons.append(here.spawn(sys.executable, "-m", "benchmarks.baseline", *arguments))
    time.sleep(max(0, start_s - time.monotonic()))
    bare = _bare(here, ticks, start_s)
    measured, *_ = map(here.result, daemons)
    return Run(measured, *map(here.result, bare))


def measure(
    name: str,
    seconds: float,
    release: Release = THIS_TREE,
    busy: bool = False,
    watched: bool = False,
) -> Run:
    """`name` is "baseline" or a network's. Five daemons can overrun their one core for good."""
    try:
        return _measure(name, round(60 * seconds), release, busy, watched)
    except TimeoutError as error:
        print(f"{error}, and is run again.", flush=True)
        return _measure(name, round(60 * seconds), release, busy, watched)


def _measure(name: str, ticks: int, release: Release, busy: bool, watched: bool) -> Run:
    with on_cores(THEIRS), bench(release) as here:
        for core in CORES if busy else ():
            with on_cores({core}):
                here.spawn(sys.executable, "-c", "while True: pass")
        run = _baseline(here, ticks) if name == "baseline" else _ours(here, ticks, name, watched)
    if not run.agent.get("real_time", True):
        print(f"{name}: SCHED_FIFO was refused, so this is at normal priority.")
    return run
