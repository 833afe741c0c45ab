"""Tick lateness and memory of a cube agent, against a bare loop and the baseline daemon."""

from benchmarks.common import table
from benchmarks.cubes import measure

_RUNS = (
    ("baseline", "baseline", {}),
    ("cube", "cube", {}),
    ("cube, cores busy", "cube", {"busy": True}),
    ("cube, metrics and reader", "cube", {"watched": True}),
    ("cube_budget", "cube_budget", {}),
)


def run(seconds: float | None) -> None:
    rows = []
    for title, name, conditions in _RUNS:
        agent, bare = measure(name, seconds or 60, **conditions)
        late, floor = agent["lateness_us"], bare["lateness_us"]
        rows.append(
            [
                title,
                late["p50"],
                late["p99"],
                floor["p99"],
                late["p99"] / floor["p99"],
                agent["ticks_missed"],
                agent["memory_mb"],
            ]
        )
    table(["run", "median µs", "p99 µs", "bare p99 µs", "p99 / bare", "missed", "MB"], rows)
