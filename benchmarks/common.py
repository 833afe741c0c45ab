"""What the benchmarks share."""

import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks.releases import ROOT, THIS_TREE, Release
from ebse_can import EbseError, EstimateReader
from ebse_can.demo.fleet import local_bus, stop

CONFIGS = ROOT / "configs"
DATA = ROOT.parent / "shared" / "data"
EBSE = [sys.executable, "-m", "ebse_can"]
NOT_REPORTED = "not reported"


def table(titles: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"| {' | '.join(titles)} |\n|{'---|' * len(titles)}")
    for row in rows:
        cells = (f"{c:,.0f}" if isinstance(c, float) and c >= 1000 else c for c in row)
        print(f"| {' | '.join(f'{c:.3g}' if isinstance(c, float) else str(c) for c in cells)} |")
    print(flush=True)


def spread(values: Sequence[float], decimals: int = 0) -> str:
    """The median of repeated runs, with the least and the greatest."""
    if not values:
        return NOT_REPORTED
    middle, least, most = (f"{f(values):,.{decimals}f}" for f in (statistics.median, min, max))
    return f"{middle} ({least} to {most})"


def have_recordings() -> bool:
    if not DATA.is_dir():
        print("The recordings in ../shared are absent, so what needs them is left out.")
    return DATA.is_dir()


def reader_of(path: Path) -> EstimateReader:
    """Wait until a daemon serves its estimates there."""
    while True:
        try:
            return EstimateReader(path, timeout_s=60)
        except EbseError:
            time.sleep(0.002)


class Bench:
    """A scratch folder with a local bus, and processes that end with it and run `release`."""

    def __init__(
        self, folder: Path, channel: str, stack: contextlib.ExitStack, release: Release
    ) -> None:
        self.folder, self.channel, self._stack = folder, channel, stack
        self.release = release

    def spawn(self, *command: object) -> subprocess.Popen[bytes]:
        log = self._stack.enter_context((self.folder / "log.txt").open("ab"))
        process = subprocess.Popen(
            list(map(str, command)),
            stdout=subprocess.PIPE,
            stderr=log,
            env=self.release.environment,
        )
        self._stack.callback(lambda: process.poll() is None and stop(process))
        return process

    def daemon(self, network: Path, agent: str, *options: object) -> subprocess.Popen[bytes]:
        sensors = () if "--recording" in options else ("--plant", self.folder / "plant")
        return self.spawn(
            *EBSE,
            "run",
            network,
            "--agent",
            agent,
            "--channel",
            self.channel,
            "--json",
            "--wait=60",
            *sensors,
            *options,
        )

    def result(self, process: subprocess.Popen[bytes]) -> dict[str, Any]:
        output = process.communicate()[0]
        if process.returncode:
            raise RuntimeError((self.folder / "log.txt").read_text())
        summary: dict[str, Any] = json.loads(output)
        return summary


@contextlib.contextmanager
def bench(release: Release = THIS_TREE) -> Iterator[Bench]:
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ebse-bench-")))
        yield Bench(folder, stack.enter_context(local_bus(folder)), stack, release)


def memory_mb(pid: int | str = "self", field: str = "VmRSS") -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition(f"{field}:")[2].split()[0]) * 1024 / 1e6


def timed(*command: object, stdin: Path | None = None) -> tuple[float, float]:
    """A command's wall time in seconds, and its peak memory in MB."""
    with open(stdin or os.devnull, "rb") as source:
        started_s, peak_mb = time.perf_counter(), 0.0
        process = subprocess.Popen(
            list(map(str, command)),
            stdin=source,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        while process.poll() is None:
            with contextlib.suppress(OSError, IndexError):
                peak_mb = memory_mb(process.pid, "VmHWM")
            time.sleep(0.005)
    if process.returncode:
        raise RuntimeError(f"{command} ended with {process.returncode}")
    return time.perf_counter() - started_s, peak_mb


def synthetic(states: int, agents: int, rate_hz: float = 60) -> dict[str, Any]:
    """A stable chain of states. Each agent measures one of them and drives it."""
    at = [i * states // agents for i in range(agents)]
    channel = {"range": [-30, 30], "resolution": 1e-3}
    rows = range(states)
    return {
        "format": 1,
        "name": f"chain_{states}_{agents}",
        "rate_hz": rate_hz,
        "bus": {"bitrate": 1_000_000},
        "model": {
            "time": "discrete",
            "states": [{"name": f"x{i}"} for i in rows],
            "outputs": [{"name": f"y{i}"} | channel for i in range(agents)],
            "inputs": [{"name": f"u{i}"} | channel for i in range(agents)],
            "A": [[0.8 * (i == j) + 0.05 * (abs(i - j) == 1) for j in rows] for i in rows],
            "B": [[0.1 * (i == j) for j in at] for i in rows],
            "C": [[1.0 * (i == j) for j in rows] for i in at],
        },
        "observer": {"kalman": {"Q": [1e-4] * states, "R": [1e-4] * agents}},
        "controller": {"lqr": {"Q": [1] * states, "R": [1] * agents}},
        "reset": {"period_s": 2},
        "agents": [
            {
                "name": f"a{i}",
                "id": i,
                "sensors": [{"outputs": [f"y{i}"], "threshold": 0.03}],
                "actuators": [{"inputs": [f"u{i}"], "threshold": 0.01}],
            }
            for i in range(agents)
        ],
        "simulation": {"process_noise": [0.01] * states, "measurement_noise": [0.01] * agents},
    }
