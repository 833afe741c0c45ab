"""What each release wrote still opens, and what it offered is still there."""

import json
from pathlib import Path

import numpy as np
import pytest

import ebse_can
from ebse_can.daemon.settings import load_settings
from tests.compat import surface
from tests.support import read_table

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def recorded(release, part):
    return json.loads((release / "surface.json").read_text())[part]


def test_its_logs_replay_to_the_same_estimates(release, tmp_path):
    for name in recorded(release, "fingerprints"):
        replays_the_same(release, name, tmp_path)


def replays_the_same(release, name, tmp_path):
    network = release / f"{name}.toml"
    assert ebse_can.load_network(network).fingerprint == recorded(release, "fingerprints")[name]
    surface.run("replay", network, release / f"{name}.log", "--out", tmp_path / "now.csv")
    then, now = read_table(release / f"{name}.csv"), read_table(tmp_path / "now.csv")
    assert len(then["tick"]) >= 50
    for column, values in then.items():
        np.testing.assert_allclose(now[column], values, rtol=1e-9, atol=1e-9)


def test_its_networks_keep_their_frames(release):
    then = recorded(release, "frames")
    assert {name: surface.frames(release / f"{name}.toml") for name in then} == then


def test_its_agent_files_and_fault_scripts_open(release):
    for name in ("left", "right"):
        assert load_settings(release / "starter" / f"{name}.toml").member.name == name
    network, faults = release / "two_tanks.toml", release / "faults.toml"
    summary = json.loads(
        surface.run("simulate", network, "--seconds=9", "--faults", faults, "--json")
    )
    assert summary["faults"] == [{"kind": "loss", "probability": 0.05}]


def test_calls_written_against_it_still_bind(release):
    now = surface.signatures()
    for name, then in recorded(release, "signatures").items():
        positional = [p for p in then if "POSITIONAL" in p[1]]
        assert now[name][: len(positional)] == positional, name
        assert all(parameter in now[name] for parameter in then), name
        assert not [p for p in now[name] if p not in then and p[2]], f"{name} needs more"


def test_its_flags_and_json_keys_are_still_there(release):
    for part, now in (("flags", surface.flags()), ("json_keys", surface.json_keys(release))):
        for command, then in recorded(release, part).items():
            assert set(then) <= set(now[command]), command
