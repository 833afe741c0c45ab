"""From starting a daemon to its first tick beside running peers, and to its first estimate."""

import statistics
import sys
import time

from benchmarks.common import CONFIGS, EBSE, bench, reader_of, table, timed
from ebse_can.demo.fleet import stop

_RUNS = 5


def run(seconds: float | None) -> None:
    cube, ticked, joined = CONFIGS / "cube.toml", [], []
    with bench() as here:
        path = here.folder / "s"
        for i in range(1, 6):
            here.daemon(cube, f"arm{i}")
        for _ in range(_RUNS + 1):
            started_s, daemon = time.monotonic(), here.daemon(cube, "arm6", "--socket", path)
            with reader_of(path) as reader:
                estimates = iter(reader)
                first = next(estimates)
                ticked.append(time.monotonic() - started_s)
                first = first if first.state else next(each for each in estimates if each.state)
                joined.append(time.monotonic() - started_s)
            stop(daemon)
    imports = "import can, cantools, filterpy.kalman"
    libraries_s, python_s, help_s = (
        statistics.median(timed(*command)[0] for _ in range(_RUNS))
        for command in (
            [sys.executable, "-c", imports],
            [sys.executable, "-c", ""],
            [*EBSE, "--help"],
        )
    )
    # The first start founded the network with the others.
    first_s, estimate_s = statistics.median(ticked[1:]), statistics.median(joined[1:])
    table(
        ["until", "seconds", "baseline", "its seconds", "ratio"],
        [
            ["first tick", first_s, "the baseline's imports", libraries_s, first_s / libraries_s],
            ["first estimate", estimate_s, "the same", libraries_s, estimate_s / libraries_s],
            ["`--help` has ended", help_s, "an empty Python", python_s, help_s / python_s],
        ],
    )
