"""The line of rollers on an overbooked 125 kbit/s bus, in virtual time, every frame counted.

The reference is the centralized loop on an unlimited bus, with the same noise and input delay.
"""

import random
import time
import tomllib
from typing import Any

import numpy as np

from benchmarks.common import table
from ebse_can.core.protocol import Protocol
from ebse_can.examples.line import line_file
from ebse_can.files.tables import validate
from ebse_can.network.build import build, periodic
from ebse_can.network.plant import Plant
from ebse_can.network.schema import NetworkFile
from ebse_can.sim.faults import Fault, Script
from ebse_can.sim.offline import estimate_rows, simulated_rows
from ebse_can.sim.world import World

_JOLT_S = 5.25
_CASES: dict[str, list[dict[str, Any]]] = {
    "plain": [],
    "all jolted": [],
    "2% loss": [{"kind": "loss", "probability": 0.02}],
    "30% other load": [{"kind": "load", "share": 0.3}],
    "a restart": [{"kind": "crash", "agents": ["roller7"], "from_s": 5, "to_s": 5.1}],
}


def line(count: int, jolted: bool = False, **tables: Any) -> Protocol:
    raw, chance = tomllib.loads(line_file(count)) | tables, random.Random(1)
    if jolted:  # by 0.2 m/s, within one tick
        rate = [each for _ in range(count) for each in (0, chance.choice([-12, 12]))]
        jolt = {"from_s": _JOLT_S, "to_s": _JOLT_S + 0.01, "rate": rate}
        raw["simulation"]["disturbances"].append(jolt)
    return Protocol(build(validate(NetworkFile, raw, "line"), "line"))


def _lag_mm(summary: dict[str, Any]) -> float:
    """The RMS of the norm of all stations' lags."""
    return 1e3 * float(np.linalg.norm(list(summary["rms_state"].values())[::2]))


def measure(count: int, case: str, seconds: float) -> list[object]:
    protocol, blocks = line(count, case == "all jolted"), []
    network, started_s = protocol.network, time.process_time()
    world = World(protocol, 0, Script(faults=[Fault(**f) for f in _CASES[case]]), [blocks.append])
    world.run(seconds)
    summary = world.finish()
    took_s = time.process_time() - started_s
    ideal, plant = Protocol(periodic(network)), Plant(network, 0, protocol.schedule.window_ns / 1e9)
    reference = estimate_rows(ideal, simulated_rows(ideal, 0, summary["ticks"], plant))
    tolerance = list(network.file.trigger.tolerance.values())
    beyond = np.concatenate(
        [(np.abs(b.estimates - b.central[:, None]) > tolerance).any(axis=2) for b in blocks]
    )
    sure = np.concatenate([block.guaranteed for block in blocks]) > 0
    edges = np.flatnonzero(np.diff(np.concatenate([[0], ~sure.all(axis=1), [0]])))
    traffic = summary["traffic"]
    return [
        count,
        case,
        f"{1 - beyond.any(axis=1).mean():.1%}",
        f"{_lag_mm(summary):.2f} mm",
        f"{_lag_mm(summary) / _lag_mm(reference):.3f}",
        f"{traffic['bus_load']:.1%}",
        f"{summary['guaranteed']:.1%}",
        f"{max(np.diff(edges)[::2], default=0) / network.rate_hz:.2f} s",
        int((beyond & sure).any(axis=1).sum()),
        f"{1e6 * took_s / summary['ticks'] / count:.0f}",
    ]


def _most_admitted(bitrate: int, paper: bool) -> int:
    for count in range(1, 65):
        tables: dict[str, Any] = {"bus": {"bitrate": bitrate}}
        protocol = line(count, **tables)
        if (Protocol(periodic(protocol.network)) if paper else protocol).misfit():
            return count - 1
    return 64


def run(seconds: float | None) -> None:
    titles = ["stations", "case", "ticks within tolerance", "RMS lag", "of centralized", "load"]
    titles += ["guaranteed", "longest without", "ticks off while guaranteed", "µs per agent-tick"]
    for count in (32, 64):
        table(titles, [measure(count, case, seconds or 30) for case in _CASES])
    table(
        ["stations admitted without overbooking", "125 kbit/s", "500 kbit/s"],
        [
            [name, *(_most_admitted(rate, name == "paper") for rate in (125_000, 500_000))]
            for name in ("paper", "budget")
        ],
    )
