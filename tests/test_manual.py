"""The manual's examples run, and its links lead somewhere."""

import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import ebse_can
from ebse_can.cli import _COMMANDS
from ebse_can.client.estimates import decode, encode
from ebse_can.daemon.devices import Actuators, Sensors
from ebse_can.daemon.settings import AgentFile, load_settings
from ebse_can.drivers.base import Context
from ebse_can.network import schema
from tests.daemons import PATIENCE_S, Reader, until
from tests.pages import blocks
from tests.support import COMMAND, ROOT, cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python(code, folder):
    return subprocess.run(
        [sys.executable, "-c", code],
        cwd=folder,
        text=True,
        stdout=subprocess.PIPE,
        check=True,
        timeout=PATIENCE_S,
    ).stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text("utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.is_file(), link
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_way_to_two_boards_is_short():
    pages = [ROOT / f"docs/{name}.md" for name in ("idea", "tutorial", "deploy")]
    assert sum(len(page.read_text("utf-8").split()) for page in pages) < 4000


def test_every_key_command_reason_and_public_name_is_in_the_manual():
    tables = [t for t in vars(schema).values() if hasattr(t, "model_fields")]
    for page, names in (
        ("files", {key for table in (*tables, AgentFile) for key in table.model_fields}),
        ("commands", _COMMANDS),
        ("status", list(ebse_can.Reason)),
        ("python", ebse_can.__all__),
    ):
        text = (ROOT / f"docs/{page}.md").read_text("utf-8")
        assert not set(names) - set(re.findall(r"\w+", text))


@pytest.mark.sweep
def test_the_commands_run(tmp_path):
    script = "".join(blocks("docs/commands.md", "sh") + blocks("docs/faults.md", "sh"))
    script = script.replace("faulty.csv", "faulty.csv --json >summary.json")
    (tmp_path / "faults.toml").write_text(blocks("docs/faults.md", "toml")[0])
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    subprocess.run(
        ["bash", "-ec", script], cwd=tmp_path, env=os.environ | {"PATH": path}, check=True
    )
    assert len((tmp_path / "estimates.csv").read_text().splitlines()) > 100
    assert json.loads((tmp_path / "summary.json").read_text())["guaranteed"] < 1


def test_the_network_file_loads(tmp_path):
    (path := tmp_path / "oven.toml").write_text(blocks("docs/files.md", "toml")[0])
    assert json.loads(cli("check", path, "--json").stdout)["ok"]


@pytest.mark.parametrize("drivers", ["files", "built_in", "own"])
def test_the_agent_files_load(tmp_path, drivers, monkeypatch):
    cli("init", tmp_path)
    sensor, actuator, own = blocks("docs/drivers.md", "toml")
    head = 'network = "network.toml"\nagent = "left"\n'
    texts = {"built_in": head + sensor + actuator, "own": head + own}
    text = texts.get(drivers, blocks("docs/files.md", "toml")[2])
    # No device of this machine is touched.
    text = re.sub(r'(driver = "(iio|w1|pwm)")', rf'\1\nsysfs = "{tmp_path}"', text)
    (tmp_path / "left.toml").write_text(text)
    (tmp_path / "my_drivers.py").write_text(blocks("docs/drivers.md", "python")[0])
    monkeypatch.setattr(sys, "path", sys.path.copy())
    settings = load_settings(tmp_path / "left.toml")
    context = Context(settings.network, tmp_path)
    Sensors(settings, context, {}).close()
    applied = Actuators(settings, context, {}).write([70.0])
    assert applied == pytest.approx([100 if drivers == "own" else float("nan")], nan_ok=True)


def test_the_streams_line_is_as_shown():
    shown = blocks("docs/python.md", "json")[0]
    assert json.loads(encode(decode(shown.encode()))) == json.loads(shown)


def test_a_network_from_a_system(tmp_path):
    assert "('position', 'speed')" in python(blocks("docs/python.md", "python")[2], tmp_path)
    assert tomllib.loads((tmp_path / "cart.toml").read_text())["model"]["time"] == "continuous"


@pytest.mark.sweep
async def test_an_embedded_daemon_and_a_reader_beside_the_starters_agents(folder, local_bus):
    reading, embedding, _ = blocks("docs/python.md", "python")
    cli("init", folder, "--channel", local_bus)
    plant = tomllib.loads((folder / "left.toml").read_text())["sensors"]["temp1"]["path"]
    for name in ("left", "right"):
        path = folder / f"{name}.toml"
        path.write_text(path.read_text().replace(plant, str(folder / "plant")))

    def start(name):
        arguments = "run", folder / f"{name}.toml", "--socket", folder / name
        return subprocess.Popen([*COMMAND, *arguments])

    daemons, reader = [start("left")], Reader(folder / "left")
    try:
        await until(lambda: reader.last, "left runs")
        assert 25 < float(python(embedding, folder).split()[1]) < 40
        daemons.append(start("right"))
        reading = reading.replace("/run/ebse-can/left/estimate.sock", str(folder / "left"))
        assert 25 < float(python(reading, folder).split()[1]) < 40
    finally:
        reader.close()
        for daemon in daemons:
            daemon.terminate()
            daemon.wait()
