"""CPU of a cube agent, against the baseline daemon and the last release; and of its core alone.

A tick starts on cold caches, so its cost drifts with whatever else the host does. Short runs that
take turns share that drift.
"""

import subprocess
import sys
import time

import numpy as np

from benchmarks.common import spread, table
from benchmarks.cubes import OURS, measure, on_cores, sample_to_write_us
from benchmarks.releases import ROOT, THIS_TREE, Release, releases

_NETWORKS, _TURNS = ("cube", "cube_budget"), 3
_CORE_READY_S = 8  # to load the network and record its wake-ups


def run(seconds: float | None) -> None:
    with releases() as found:
        _daemons(found, seconds or 24)
        _cores(found)


def _daemons(found: list[Release], seconds: float) -> None:
    runs = [("baseline", THIS_TREE), *((name, each) for name in _NETWORKS for each in found)]
    turns = [[measure(name, seconds, each).agent for name, each in runs] for _ in range(_TURNS)]
    baseline, rows = np.array([turn[0]["cpu_share"] for turn in turns]), []
    for (name, release), agents in zip(runs, zip(*turns, strict=True), strict=True):
        share = np.array([agent["cpu_share"] for agent in agents])
        ratios = share / baseline
        rows.append(
            [
                name,
                release.name,
                f"{share.mean():.2%}",
                f"{share.mean() / baseline.mean():.2f}",
                f"{ratios.min():.2f} to {ratios.max():.2f}",
                spread(sample_to_write_us(agents, "p50")),
                max(agent["memory_mb"] for agent in agents),
            ]
        )
    titles = ["run", "code", "CPU of a core", "CPU / baseline", "by turn"]
    table([*titles, "sample to write, median µs", "MB"], rows)


def _cores(found: list[Release]) -> None:
    """The releases run at once on one core."""
    rows = []
    for name in _NETWORKS:
        start_s = str(time.time() + _CORE_READY_S)
        with on_cores(OURS):
            processes = [
                subprocess.Popen(
                    [sys.executable, ROOT / "benchmarks" / "core.py", each.network(name), start_s],
                    env=each.environment,
                    stdout=subprocess.PIPE,
                    text=True,
                )
                for each in found
            ]
        outputs = [process.communicate()[0] for process in processes]
        if any(process.returncode for process in processes):
            raise RuntimeError(f"benchmarks/core.py failed on {name}")
        for release, output in zip(found, outputs, strict=True):
            tick_us, status = output.strip().split(maxsplit=1)
            rows.append([name, release.name, float(tick_us), status])
    table(["core alone", "code", "µs a tick", "status at the end"], rows)
