"""`ebse-can demo` as a user runs it."""

import json
import os
import select
import subprocess
import termios
from itertools import pairwise

import pytest
import tomlkit

from ebse_can.cli import main
from ebse_can.demo import fleet
from ebse_can.examples.line import line_file
from tests.daemons import PATIENCE_S
from tests.support import COMMAND, cli, raw_config, read_table

TALKING_PLANT = """
def filling(t, x, u):
    print("a plant that talks {")
    return [0, 0, 1, 0]
"""


@pytest.mark.parametrize("plant", ["no_colon", "no_such_module:Plant", "math:pi", "math:sqrt"])
def test_a_bad_plant_is_refused_before_any_process_starts(plant, monkeypatch, capsys):
    monkeypatch.setattr(fleet, "spawn", lambda *_: pytest.fail("a process was started"))
    assert main(["demo", "four_tanks", "--plant", plant]) == 2
    assert capsys.readouterr().err.startswith(f"error: --plant {plant}: ")


@pytest.mark.sweep
def test_a_users_plant_and_a_scripted_setpoint_without_a_terminal(folder):
    raw = raw_config("four_tanks")
    raw["simulation"]["setpoints"] = [{"at_s": 0.4, "name": "target2", "value": 11.5}]
    (folder / "net.toml").write_text(tomlkit.dumps(raw))
    (folder / "mine.py").write_text(TALKING_PLANT)
    options = "--plant=mine.py:filling", "--seconds=5", "--json", "--out=trace.csv"
    done = cli("demo", "net.toml", *options, cwd=folder)
    summary, table = json.loads(done.stdout), read_table(folder / "trace.csv")
    assert table["true_h3"][-1] == pytest.approx(1.8 + 24 / 5, abs=0.02)
    assert summary["traffic"]["by_kind"]["setpoint"]["frames"]
    assert "target2 11.5" in done.stderr
    assert "\x1b" not in done.stderr
    assert set(table["left_guaranteed"]) <= {0, 1}
    assert table["left_guaranteed"].any()
    assert {"reasons", "misfit_sensors"} <= set(summary)


@pytest.mark.sweep
def test_an_overbooked_line_runs_at_its_bit_rate(folder):
    (folder / "line.toml").write_text(line_file(3))
    done = cli("demo", "line.toml", "--seconds=2", "--log=bus.log", cwd=folder)
    assert done.stdout.startswith("line3 took ")
    stamps = [
        float(line.split()[0][1:-1]) for line in (folder / "bus.log").read_text().splitlines()
    ]
    assert min(b - a for a, b in pairwise(stamps)) > 40 / 125_000  # no frame has fewer bits


@pytest.mark.sweep
def test_keys_in_a_terminal_which_is_then_as_it_was():
    ours, theirs = os.openpty()
    before, shown = termios.tcgetattr(theirs), bytearray()
    terminal = {"TERM": "xterm", "COLUMNS": "80", "LINES": "24", "PYTHONIOENCODING": "utf-8"}

    def press(keys, until):
        shown.clear()
        os.write(ours, keys.encode())
        while until.encode() not in shown:
            assert select.select([ours], [], [], PATIENCE_S)[0], until
            shown.extend(os.read(ours, 1 << 16))

    with subprocess.Popen(
        [*COMMAND, "demo", "four_tanks", "--seconds=200", "--json"],
        stdin=theirs,
        stdout=subprocess.PIPE,
        stderr=theirs,
        env=os.environ | terminal,
    ) as process:
        try:
            press("", "guarantee holds")
            press("p", "Pushed h1")
            press("+", "target1 13.4")
            press("k", "[right killed]")
            press("r", "[right]")
            press("q", "\x1b[?1049l")  # back from the alternate screen
            output, _ = process.communicate(timeout=PATIENCE_S)
        finally:
            process.kill()
    assert (process.returncode, json.loads(output)["interventions"]) == (0, 4)
    assert termios.tcgetattr(theirs) == before
    os.close(ours)
    os.close(theirs)
