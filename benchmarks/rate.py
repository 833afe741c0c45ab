"""The fastest tick that two agents hold on the local bus, beside a bare loop at the same rate."""

import sys

import tomlkit

from benchmarks.common import NOT_REPORTED, bench, synthetic, table
from benchmarks.cubes import PRIORITY, sample_to_write_us
from benchmarks.releases import Release, releases


def run(seconds: float | None) -> None:
    with releases() as found:
        rows = [_row(hz, each, seconds or 15) for hz in (500, 1000, 2000) for each in found]
    titles = ["Hz", "code", "missed", "missed by a bare loop", "p99 µs", "CPU of a core"]
    table([*titles, "sample to write, p99 µs"], rows)


def _row(rate_hz: int, release: Release, seconds: float) -> list[object]:
    ticks = round(rate_hz * seconds)
    raw = synthetic(4, 2, rate_hz)
    if rate_hz > 1000:  # classic CAN cannot carry the worst case
        raw["bus"] |= {"fd": True, "data_bitrate": 20_000_000}
    with bench(release) as here:
        (path := here.folder / "net.toml").write_text(tomlkit.dumps(raw))
        daemons = [here.daemon(path, name, "--ticks", ticks) for name in ("a0", "a1")]
        bare = here.spawn(sys.executable, "-m", "benchmarks.sleeper", rate_hz, ticks, PRIORITY)
        agents = [here.result(each) for each in daemons]
        floor = here.result(bare)
    return [
        rate_hz,
        release.name,
        f"{max(agent['ticks_missed'] for agent in agents) / ticks:.3%}",
        f"{floor['ticks_missed'] / ticks:.3%}",
        max(agent["lateness_us"]["p99"] for agent in agents),
        f"{max(agent['cpu_share'] for agent in agents):.1%}",
        max(sample_to_write_us(agents, "p99"), default=NOT_REPORTED),
    ]
