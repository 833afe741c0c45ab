"""A small overbooked line of real daemons on SocketCAN."""

import json
import tomllib

import numpy as np
import pytest
import tomlkit

from ebse_can.examples.line import line_file
from tests.support import cli, read_table

pytestmark = pytest.mark.vcan
STATIONS, RATE_HZ, SECONDS = 3, 5, 16


def slow_line(folder):
    """The line in slow motion, at a rate that the guest can keep, with two knocks."""
    raw, slower = tomllib.loads(line_file(STATIONS)), 60 / RATE_HZ
    for key in "AB":
        raw["model"][key] = (np.array(raw["model"][key]) / slower).tolist()
    knock = [0, 2 / slower] + [0, 0] * (STATIONS - 1)
    raw["simulation"]["disturbances"] = [
        {"from_s": 4, "to_s": 5.2, "rate": knock},
        {"from_s": 9, "to_s": 10.2, "rate": knock[-2:] * (STATIONS - 1) + knock[:2]},
    ]
    path = folder / "line.toml"
    path.write_text(tomlkit.dumps(raw | {"rate_hz": RATE_HZ, "protocol": {"window_s": 0.08}}))
    return path


def test_an_overbooked_line_keeps_its_tolerance_through_knocks(folder):
    trace, log = folder / "trace.csv", folder / "bus.log"
    options = "--channel=vcan0", "--json", "--out", trace, "--log", log
    summary = json.loads(cli("demo", slow_line(folder), f"--seconds={SECONDS}", *options).stdout)
    table, stations = read_table(trace), range(1, STATIONS + 1)
    assert summary["ticks"] == RATE_HZ * SECONDS
    assert summary["in_range"]
    assert summary["traffic"]["by_kind"]["correction"]["frames"] >= 2
    assert summary["traffic"]["frames"] == len(log.read_text().splitlines())
    for state, bound in summary["bound"].items():
        # A slow guest makes frames late, which an agent cannot know at once. So go by most ticks.
        for station in stations:
            sure = table[f"roller{station}_guaranteed"] == 1
            distance = np.abs(table[f"roller{station}_{state}"] - table[f"central_{state}"])
            assert sure.any()
            assert np.mean(distance[sure] <= bound) > 0.8
    assert np.abs(table["true_speed1"]).max() > 2 * summary["bound"]["speed1"]
