"""Networks, paths and helpers that the tests share."""

import copy
import subprocess
import sys
import tomllib
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from ebse_can.core.protocol import Protocol
from ebse_can.files.tables import validate
from ebse_can.network.build import build, require_stable
from ebse_can.network.schema import NetworkFile

ROOT = Path(__file__).resolve().parent.parent
CONFIGS = ROOT / "configs"
SHARED = ROOT.parent / "shared"
COMMAND = [sys.executable, "-m", "ebse_can"]
needs_shared = pytest.mark.skipif(
    not (SHARED / "data").is_dir(), reason="the third-party recordings in ../shared are absent"
)

REACTOR_BUDGET = {"rule": "budget", "tolerance": {"x1": 0.1, "x2": 0.05, "x3": 0.2, "x4": 0.2}}
NOISY = {"simulation": {"measurement_noise": [0.2] * 6, "process_noise": [0, 0.01, 0, 0]}}
BOTH_CUBES = pytest.mark.parametrize("name", ["cube", "cube_budget"])
TANKS_BUDGET = {"rule": "budget", "tolerance": {"h1": 0.01, "T1": 0.2, "h2": 0.01, "T2": 0.2}}


def raw_config(name):
    return tomllib.loads((CONFIGS / f"{name}.toml").read_text(encoding="utf-8"))


def network_from(raw):
    return require_stable(build(validate(NetworkFile, copy.deepcopy(raw), "net.toml"), "net.toml"))


def network(name, **tables):
    """A shipped network, with some top-level keys replaced."""
    return network_from(raw_config(name) | tables)


def protocol(name, **tables):
    return Protocol(network(name, **tables)) if tables else _plain_protocol(name)


@cache
def _plain_protocol(name):
    return Protocol(network(name))


def random_raw(seed, states=None, agents=None, control=None, radius=0.95):
    """A random stable network, in which each agent has one or two sensor groups."""
    rng = np.random.default_rng(seed)
    n, count = states or int(rng.integers(1, 7)), agents or int(rng.integers(1, 5))
    A = rng.normal(size=(n, n))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    members, outputs, inputs = [], [], []
    for rank in range(count):
        member = {"name": f"a{rank}", "id": rank + 1, "sensors": [], "actuators": []}
        for kind, key, names, groups in (
            ("sensors", "outputs", outputs, rng.integers(1, 3)),
            ("actuators", "inputs", inputs, rng.integers(0, 2) if rank else 1),
        ):
            for _ in range(groups):
                new = [f"{key[0]}{len(names) + i}" for i in range(rng.integers(1, 3))]
                names.extend(new)
                member[kind].append({key: new, "threshold": float(rng.uniform(0.02, 0.3))})
        members.append(member)
    p, q = len(outputs), len(inputs)
    raw = {
        "format": 1,
        "name": f"random{seed}",
        "bus": {"bitrate": 1_000_000},
        "model": {
            "time": "discrete",
            "states": [{"name": f"x{i}", "operating_point": float(i)} for i in range(n)],
            "outputs": [{"name": o, "range": [-4e3, 4e3], "resolution": 1e-3} for o in outputs],
            "inputs": [{"name": i, "range": [-3, 3], "resolution": 1e-3} for i in inputs],
            "A": A.tolist(),
            "B": (0.3 * rng.normal(size=(n, q))).tolist(),
            "C": rng.normal(size=(p, n)).tolist(),
        },
        "observer": {"kalman": {"Q": [1e-3] * n, "R": [1e-2] * p}},
        "reset": {"period_s": 1},
        "agents": members,
        "simulation": {"process_noise": [0.03] * n, "measurement_noise": [0.1] * p},
    }
    if control or (control is None and rng.random() < 0.6):
        raw["controller"] = {"lqr": {"Q": [1] * n, "R": [1] * q}}
    return raw


def cli(*arguments, status=0, **options):
    """Run the command, check its exit status, and make sure that it showed no traceback."""
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, check=False, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done


def read_table(path):
    """A CSV file of numbers, as columns by name."""
    table = np.genfromtxt(path, delimiter=",", names=True, deletechars="")
    return {name: np.atleast_1d(table[name]) for name in table.dtype.names}
