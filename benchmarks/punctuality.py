"""Tick lateness and memory of a cube agent, against a bare loop, the baseline and the last release.

The runs take turns, and a cell has their median, least and greatest. Two bare loops run beside each
agent. They do the same, so their ratio shows what the machine alone does to such a figure.
"""

from typing import NamedTuple

from benchmarks.common import spread, table
from benchmarks.cubes import Run, measure, sample_to_write_us
from benchmarks.releases import THIS_TREE, Release, releases

_TURNS = 3


class _Case(NamedTuple):
    title: str
    name: str
    release: Release = THIS_TREE
    busy: bool = False
    watched: bool = False


def run(seconds: float | None) -> None:
    with releases() as found:
        cases = [
            _Case("baseline", "baseline"),
            *(_Case("cube", "cube", each) for each in found),
            *(_Case("cube, cores busy", "cube", each, busy=True) for each in found),
            _Case("cube, metrics and reader", "cube", watched=True),
            _Case("cube_budget", "cube_budget"),
        ]
        turns = [
            [measure(c.name, seconds or 20, c.release, c.busy, c.watched) for c in cases]
            for _ in range(_TURNS)
        ]
    by_case = list(zip(cases, zip(*turns, strict=True), strict=True))
    table(
        ["run", "code", "median µs", "p99 µs", "bare p99 µs", "p99 / bare", "second bare / bare"],
        ([case.title, case.release.name, *_lateness(runs)] for case, runs in by_case),
    )
    table(
        ["run", "code", "sample to write, median µs", "p99 µs", "missed", "MB"],
        ([case.title, case.release.name, *_others(runs)] for case, runs in by_case),
    )


def _lateness(runs: tuple[Run, ...]) -> list[str]:
    ours = [run.agent["lateness_us"]["p99"] for run in runs]
    bare = [run.bare["lateness_us"]["p99"] for run in runs]
    second = [run.second_bare["lateness_us"]["p99"] for run in runs]
    return [
        spread([run.agent["lateness_us"]["p50"] for run in runs]),
        spread(ours),
        spread(bare),
        spread([late / floor for late, floor in zip(ours, bare, strict=True)], decimals=2),
        spread([late / floor for late, floor in zip(second, bare, strict=True)], decimals=2),
    ]


def _others(runs: tuple[Run, ...]) -> list[object]:
    agents = [run.agent for run in runs]
    return [
        spread(sample_to_write_us(agents, "p50")),
        spread(sample_to_write_us(agents, "p99")),
        sum(agent["ticks_missed"] for agent in agents),
        max(agent["memory_mb"] for agent in agents),
    ]
