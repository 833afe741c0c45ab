"""A running daemon holds none of the libraries that only other commands need."""

import json
import subprocess
import sys

import pytest
import tomlkit

from tests.daemons import PATIENCE_S, zones_file

UNWANTED = {"can", "cantools", "rich", "ebse_can.cli.fit"}
PROGRAM = """
import sys
from ebse_can.cli import main
status = main(["run", *sys.argv[1:], "--ticks=3", "--wait=0", "--priority=0", "--json"])
print(*sys.modules, file=open("modules.txt", "w"))
sys.exit(status)
"""


def run(folder, *arguments):
    command = [sys.executable, "-c", PROGRAM, *map(str, arguments)]
    return subprocess.run(
        command, cwd=folder, capture_output=True, text=True, timeout=PATIENCE_S, check=False
    )


def agent_file(folder, channel, **sensor):
    raw = tomlkit.parse((network := zones_file(folder)).read_text())["agents"][0]
    (output,), (driven,) = raw["sensors"][0]["outputs"], raw["actuators"][0]["inputs"]
    (folder / "in").write_text("20")
    agent = {
        "network": network.name,
        "agent": raw["name"],
        "channel": channel,
        "socket": "s",
        "sensors": {output: {"driver": "file", "path": "in"} | sensor},
        "actuators": {driven: {"driver": "file", "path": "out"}},
    }
    (path := folder / "agent.toml").write_text(tomlkit.dumps(agent))
    return path


@pytest.mark.parametrize("options", [(), ("--plant", "plant", "--out", "out.csv")])
def test_it_runs_without_the_libraries_of_other_commands(folder, local_bus, options):
    done = run(folder, agent_file(folder, local_bus), *options)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["ticks"] > 0
    assert not UNWANTED & set((folder / "modules.txt").read_text().split())


def test_a_bad_sensor_table_is_reported_once_the_actuators_are_safe(folder, local_bus):
    done = run(folder, agent_file(folder, local_bus, scale=0))
    assert done.returncode == 2
    assert ".scale: a scale of 0 loses the value." in done.stderr
    assert (folder / "out").read_text().strip() == "0"
