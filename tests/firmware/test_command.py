"""`ebse-can firmware`, and `--firmware` of the other commands."""

import json
import os
import sys
import tomllib
from pathlib import Path

import pytest
import tomlkit

from tests.firmware.support import WARNINGS, needs, run
from tests.pages import blocks
from tests.support import ROOT, cli, network_from, read_table

STARTER = (ROOT / "ebse_can/examples/starter.toml").read_text("utf-8")


def starter(folder, change=lambda raw: None, firmware=True):
    raw = tomllib.loads(STARTER)
    raw["agents"][1]["firmware"] = firmware
    change(raw)
    (path := folder / "net.toml").write_text(tomlkit.dumps(raw), "utf-8")
    return path


def write(network, *options, agent="right", status=0, **more):
    out = network.parent / "node"
    return cli("firmware", network, "--agent", agent, "--out", out, *options, status=status, **more)


def test_it_needs_no_compiler_and_keeps_the_ports_that_were_adapted(folder):
    network, bare = starter(folder), os.environ | {"PATH": ""}
    first = write(network, env=bare)
    assert "kB of flash" in first.stdout and not first.stderr
    for name in ("ports/board.c", "ebse.c"):
        (folder / "node" / name).write_text("mine")
    sizes = json.loads(write(network, "--json", "--double", env=bare).stdout)
    assert sizes["double"] and sizes["flash_bytes"] > sizes["ram_bytes"] > sizes["stack_bytes"]
    assert (folder / "node/ports/board.c").read_text() == "mine"
    assert "ebse_poll" in (folder / "node/ebse.c").read_text()
    done = cli("simulate", network, "--firmware", "right", env=bare | {"CC": ""}, status=2)
    assert "Install gcc" in done.stderr


def test_it_warns_if_the_linux_boards_take_the_agent_for_one_of_theirs(folder):
    assert "Add firmware = true" in write(starter(folder, firmware=False)).stderr


def test_the_key_changes_nothing_on_the_wire():
    raw = tomllib.loads(STARTER)
    before = network_from(raw).fingerprint
    raw["agents"][1]["firmware"] = True
    assert network_from(raw).fingerprint == before


SETPOINT = {"name": "r", "output": "temp2", "agent": "right"}


@pytest.mark.parametrize(
    ("key", "change"),
    [
        ("safety.carry_on", lambda raw: raw["safety"].update(carry_on=True)),
        ("protocol.lean", lambda raw: raw["protocol"].update(lean=True)),
        ("agents[1].sensors[0].gate", lambda raw: raw["agents"][1]["sensors"][0].update(gate=5)),
        ("controller.setpoints[0].agent", lambda r: r["controller"].update(setpoints=[SETPOINT])),
    ],
)
def test_what_a_node_does_without_is_refused_by_its_key(folder, key, change):
    network = starter(folder, change)
    assert f"{network}: {key}: " in write(network, status=1).stderr
    assert not (folder / "node").exists()
    assert key in cli("check", network, status=1).stderr


def test_a_network_needs_one_linux_board(folder):
    network = starter(folder, lambda raw: raw["agents"][0].update(firmware=True))
    assert "firmware" in cli("check", network, status=2).stderr


def test_single_precision_is_refused_where_it_would_not_agree(folder):
    network = starter(folder, lambda raw: raw["model"]["outputs"][0].update(resolution=1e-5))
    assert "Give --double" in write(network, status=1).stderr
    report = json.loads(cli("check", network, "--json").stdout)
    assert report["firmware"] == ["right"] and "--double" in " ".join(report["advice"])
    write(network, "--double")
    assert "#define EBSE_DOUBLE 1" in (folder / "node/ebse_network.h").read_text()


@needs("gcc")
def test_names_stay_names(folder):
    names = {
        "zone1": "Zone_a",
        "zone2": "zone_A",
        "heater2": "int",
        "temp2": "θ",
        "two_zones": "DOUBLE",
    }
    text = starter(folder).read_text()
    for old, new in names.items():
        text = text.replace(old, new)
    (network := folder / "odd.toml").write_text(text.replace("degC", "*/ #error"))
    write(network)
    run("gcc", "-std=c99", *WARNINGS, "-fsyntax-only", "ebse_network.c", folder=folder / "node")
    header = (folder / "node/ebse_network.h").read_text()
    assert "EBSE_AT_STATE_ZONE_A,\n    EBSE_AT_STATE_ZONE_A_, /* zone_A */\n" in header
    assert "EBSE_AT_READING_U03B8, /* θ */" in header


@needs("cc")
def test_simulate_runs_the_named_agents_in_c(folder):
    network, trace = starter(folder, firmware=False), folder / "trace.csv"
    cli("simulate", network, "--seconds=20", "--out", trace, "--firmware", "right")
    table = read_table(trace)
    apart = abs(table["left_zone2"] - table["right_zone2"]).max()
    assert 0 < apart < 1e-4  # single precision
    assert table["right_guaranteed"].all()
    assert "Did you mean" in cli("simulate", network, "--firmware", "rigth", status=2).stderr


@needs("cc")
@pytest.mark.sweep
def test_the_demo_keeps_the_cube_up_with_five_arms_in_c():
    arms = [f"arm{i}" for i in range(2, 7)]
    summary = json.loads(cli("demo", "--seconds=4", "--json", "--firmware", *arms).stdout)
    assert summary["ticks"] == 240
    assert summary["rms_state"]["tilt"] < 0.05  # left alone, it would be over 10 rad
    assert summary["max_between_agents"]["tilt"] > 0  # so some are in single precision


@needs("cc")
@pytest.mark.sweep
def test_the_guide_leads_to_a_program(folder):
    simulate, write_library, build = blocks("docs/firmware.md", "sh")
    path = {"env": os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}}
    run("bash", "-ec", simulate, folder=folder, **path)
    (marked,), network = blocks("docs/firmware.md", "toml"), folder / "mine/network.toml"
    network.write_text(network.read_text().replace(marked.partition("firmware")[0], marked))
    assert "Firmware never leads" in run("bash", "-ec", write_library, folder=folder, **path)
    (folder / "node/ports/board.c").write_text(blocks("docs/firmware.md", "c")[0])
    run("bash", "-ec", build, folder=folder)
    with pytest.raises(AssertionError, match="nowhere0: "):
        run("./right", "nowhere0", folder=folder)
