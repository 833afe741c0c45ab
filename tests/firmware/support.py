"""Networks with firmware in them, and the compilers that their tests need."""

import shutil
import subprocess
import tomllib
from functools import cache

import pytest

from benchmarks.common import synthetic
from benchmarks.firmware import mixed
from benchmarks.line import line
from ebse_can.core.protocol import Protocol
from ebse_can.firmware.compiled import compile_followers
from ebse_can.firmware.library import Library
from tests.support import ROOT, network_from, protocol

WARNINGS = "-Wall", "-Wextra", "-Wconversion", "-Wdouble-promotion", "-Werror"
FD = {
    "bitrate": 500_000,
    "fd": True,
    "data_bitrate": 2e6,
    "extended_ids": True,
    "first_id": 0x1F000,
}


def needs(*programs):
    missing = [each for each in programs if not shutil.which(each)]
    return pytest.mark.skipif(bool(missing), reason=f"it needs {', '.join(missing)}")


def zones(**tables):
    """The starter network, and a third agent that only estimates. All but `left` are firmware."""
    raw = tomllib.loads((ROOT / "ebse_can/examples/starter.toml").read_text("utf-8"))
    raw["agents"].append({"name": "display", "id": 3})
    return mixed(Protocol(network_from(raw | tables)))


def wide():
    """Each agent's sensors are one group, which takes several frames."""
    raw = synthetic(states=10, agents=10)
    raw["agents"] = [
        {
            "name": f"a{k}",
            "id": k,
            "sensors": [{"outputs": [f"y{i}" for i in own], "threshold": 0.03, "stuck_s": 1}],
            "actuators": [{"inputs": [f"u{i}" for i in own], "threshold": 0.01}],
        }
        for k, own in enumerate((range(5), range(5, 10)))
    ]
    return mixed(Protocol(network_from(raw)))


# Between them they take every branch that the constants decide.
NETWORKS = {
    "cube": cache(lambda: mixed(protocol("cube"))),
    "cube_budget": cache(lambda: mixed(protocol("cube_budget"))),
    "cube_fd": cache(lambda: mixed(protocol("cube_budget", bus=FD))),
    "line": cache(lambda: mixed(line(8))),
    "winder": cache(lambda: mixed(protocol("winder"))),
    "rav4": cache(lambda: mixed(protocol("rav4", simulation={"measurement_noise": [0.2] * 6}))),
    "wide": cache(wide),
    "zones": cache(zones),
}


def library_of(name, double=False):
    """That of its last agent."""
    chosen = NETWORKS[name]()
    return Library(chosen, chosen.network.agents[-1], double)


def in_c(chosen, double=None):
    """The option that has a simulation run its followers as firmware."""
    return {"firmware": compile_followers(chosen, double)}


def run(*command, folder, **options):
    done = subprocess.run(
        list(map(str, command)), cwd=folder, capture_output=True, text=True, check=False, **options
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout
