"""The fastest tick that two agents hold on the local bus, beside a bare loop at the same rate."""

import sys

import tomlkit

from benchmarks.common import bench, synthetic, table


def run(seconds: float | None) -> None:
    rows = []
    for rate_hz in (500, 1000, 2000):
        ticks = round(rate_hz * (seconds or 15))
        raw = synthetic(4, 2, rate_hz)
        if rate_hz > 1000:  # classic CAN cannot carry the worst case
            raw["bus"] |= {"fd": True, "data_bitrate": 20_000_000}
        with bench() as here:
            (path := here.folder / "net.toml").write_text(tomlkit.dumps(raw))
            daemons = [here.daemon(path, name, "--ticks", ticks) for name in ("a0", "a1")]
            bare = here.spawn(sys.executable, "-m", "benchmarks.sleeper", rate_hz, ticks, 40)
            agents = [here.result(each) for each in daemons]
            floor = here.result(bare)
        missed = max(agent["ticks_missed"] for agent in agents) / ticks
        rows.append(
            [
                rate_hz,
                f"{missed:.3%}",
                f"{floor['ticks_missed'] / ticks:.3%}",
                max(agent["lateness_us"]["p99"] for agent in agents),
                f"{max(agent['cpu_share'] for agent in agents):.1%}",
            ]
        )
    table(["Hz", "missed", "missed by a bare loop", "p99 µs", "CPU of a core"], rows)
