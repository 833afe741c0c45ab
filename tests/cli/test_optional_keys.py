"""Every command takes a network that uses the optional keys."""

import json
import tomllib

import cantools
import pytest
import tomlkit

from ebse_can.examples.line import line_file
from tests.compat.surface import run
from tests.support import raw_config, read_table


def tanks():
    raw = raw_config("four_tanks")
    raw["observer"]["input_delay_s"] = 0.022
    raw["agents"][1]["sensors"][0] |= {"every": 3, "gate": 6}
    raw["simulation"]["setpoints"][0]["at_s"] = 2
    return raw | {"safety": {"carry_on": True}, "protocol": {"lean": True}}


def tanks_with_thresholds():
    raw = tanks()
    del raw["trigger"]
    for agent in raw["agents"]:
        agent["sensors"][0]["threshold"] = agent["actuators"][0]["threshold"] = 0.05
    return raw


def line():
    raw = tomllib.loads(line_file(5))
    raw["bus"]["bitrate"] = 50_000
    return raw


@pytest.mark.parametrize(
    ("make", "seconds", "state"),
    [(tanks, 20, "h1"), (tanks_with_thresholds, 20, "h1"), (line, 1.5, "lag4")],
)
def test_from_check_to_replay(tmp_path, make, seconds, state):
    net, log, trace, tuned = (
        tmp_path / name for name in ("n.toml", "b.log", "t.csv", "tuned.toml")
    )
    net.write_text(tomlkit.dumps(make()))
    checked = json.loads(run("check", net, "--json"))
    assert "If one thing is lost" in run("check", net)
    assert json.loads(run("describe", net))["messages"]
    run("dbc", net, "--out", tmp_path / "n.dbc")
    assert cantools.database.load_file(tmp_path / "n.dbc", strict=True).messages

    length = f"--seconds={seconds}"
    summary = json.loads(run("simulate", net, length, "--json", "--log", log, "--out", trace))
    assert 0 < summary["max_from_central"][state] <= checked["bound"][state]
    dumped = [
        json.loads(each)
        for each in run("dump", "--network", net, "--from", log, "--json").splitlines()
    ]
    assert len(dumped) == summary["traffic"]["frames"]
    assert all(frame["signals"] for frame in dumped)
    assert json.loads(run("monitor", net, "--from", log, "--json"))["status"]["guaranteed"]
    run("replay", net, log, "--out", tmp_path / "r.csv")
    agent, rebuilt = make()["agents"][0]["name"], read_table(tmp_path / "r.csv")[state]
    assert rebuilt[:70].tolist() == read_table(trace)[f"{agent}_{state}"][:70].tolist()

    reference = json.loads(run("simulate", net, length, "--json", "--periodic"))
    assert (reference["guaranteed"], reference["max_from_central"][state] < 1e-12) == (1, True)
    run("tune", net, "--tolerance", f"{state}=0.03", "--seconds=1", "--out", tuned)
    assert json.loads(run("check", tuned, "--json"))["bound"][state] <= 0.03


def test_check_says_which_set_points_cannot_be_reached(tmp_path, capsys):
    raw = raw_config("four_tanks")
    for each in raw["model"]["inputs"]:
        each["range"] = [0, 3.5]
    raw["simulation"]["setpoints"][0]["value"] = 19
    (net := tmp_path / "n.toml").write_text(tomlkit.dumps(raw))
    result = json.loads(run("check", net, "--json"))
    assert result["setpoints"]["target1"]["reachable"][1] == pytest.approx(14.24, abs=0.01)
    assert any("target1 = 19 cannot be reached: it needs pump" in each for each in result["advice"])
    raw["controller"]["setpoints"][0]["initial"] = 19
    net.write_text(tomlkit.dumps(raw))
    with pytest.raises(AssertionError):
        run("check", net)
    assert "target1 = 19, target2 = 12.7 cannot be reached" in capsys.readouterr().err
