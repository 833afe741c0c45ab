"""Overbooked lines of rising size, as real daemons on a local bus with the file's bit rate.

It stops after the first size that this machine does not hold.
"""

import statistics
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.common import table
from ebse_can.core.protocol import Protocol
from ebse_can.demo.session import Session
from ebse_can.errors import EbseError
from ebse_can.examples.line import line_file
from ebse_can.network.build import load_network

_SIZES = 4, 8, 12, 16, 24, 32
_MOST_MISSED = 0.01


def _measure(stations: int, seconds: float) -> dict[str, Any]:
    with tempfile.TemporaryDirectory(prefix="ebse-bench-") as folder:
        path = Path(folder) / "line.toml"
        path.write_text(line_file(stations))
        network = load_network(path)
        ticks = max(1, round(seconds * network.rate_hz))
        with Session(Protocol(network), ticks, 0, None) as session:
            while session.step():
                pass
            return session.finish()


def run(seconds: float | None) -> None:
    rows, remark = [], f"This machine holds every size up to {_SIZES[-1]}."
    for stations in _SIZES:
        try:
            summary = _measure(stations, seconds or 30)
        except EbseError as error:
            remark = f"{stations} stations did not run: {error}"
            break
        missed = summary["ticks_missed"] / (stations * summary["ticks"])
        shares = [agent["cpu_share"] for agent in summary["agents"].values() if agent]
        rows.append(
            [
                stations,
                f"{summary['ticks_missed']} ({missed:.2%})",
                f"{summary['guaranteed']:.1%}",
                f"{summary['within_bound']:.1%}",
                f"{summary['traffic']['bus_load']:.1%}",
                f"{statistics.median(shares):.1%}",
            ]
        )
        if missed > _MOST_MISSED:
            remark = f"{stations} stations miss over {_MOST_MISSED:.0%} of their ticks here."
            break
    titles = ["stations", "ticks missed", "guaranteed", "ticks within tolerance", "bus load"]
    table([*titles, "CPU of the median agent"], rows)
    print(remark)
