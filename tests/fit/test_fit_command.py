"""`ebse-can fit` on files, and the page that shows the whole way."""

import json
import re
import shlex
import struct
import subprocess
import sys
import tomllib
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ebse_can.cli import main
from ebse_can.fit import read_samples
from ebse_can.recording import Recording
from ebse_can.recording.rate import survey
from tests.fit.test_fit import lag
from tests.pages import blocks
from tests.support import SHARED, needs_shared

DBC = """VERSION ""
BU_: N
BO_ 256 SENSE: 2 N
 SG_ y : 0|16@1- (0.001,0) [-30|30] "bar" N
BO_ 257 DRIVE: 2 N
 SG_ u : 0|16@1- (0.001,0) [-30|30] "V" N
"""
SIGNALS = "--outputs", "y", "--inputs", "u", "--order", 1


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The command in this process, as starting a new one takes longer than the fit."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments, status=0):
        returned, said = main(list(map(str, arguments))), capsys.readouterr()
        assert returned == status, said.err
        return said

    return command


def write_table(path, times=None, header="time,y,u", encoding="utf-8"):
    y, u = lag()
    times = np.arange(400) / 20 if times is None else times
    rows = (f"{t},{a:.4f},{b:.4f}\n" for t, a, b in zip(times, y[0], u[0], strict=True))
    path.write_text(f"{header}\n{''.join(rows)}", encoding)
    return path


def write_log(folder, y, u, period_s, jitter_s):
    rng, lines = np.random.default_rng(0), []
    for tick, values in enumerate(zip(y, u, strict=True)):
        for i, value in enumerate(values):
            time_s = 1e9 + (tick + 0.1 * i) * period_s + rng.uniform(0, jitter_s)
            data = struct.pack("<h", round(1000 * value)).hex()
            lines.append(f"({time_s:.6f}) can0 {256 + i:03X}#{data}\n")
    (folder / "bus.log").write_text("".join(["(999999900.000000) can0 7FF#00\n", *lines]))
    (folder / "bus.dbc").write_text(DBC)
    return Recording(folder / "bus.log", dbc=folder / "bus.dbc")


def test_the_page_goes_from_a_log_to_the_bits_saved(run, tmp_path):
    making, *steps = blocks("docs/fit.md", "sh")
    script = f'python() {{ {shlex.quote(sys.executable)} "$@"; }}\n{making}'
    subprocess.run(["bash", "-ec", script], check=True)
    lines = [shlex.split(line) for line in "".join(steps).splitlines()]
    said = {words[1]: run(*words[1:]) for words in lines}
    assert list(said) == ["fit", "check", "tune", "estimate", "simulate"]
    assert "order 3, from 599 rows at 2 Hz" in said["fit"].out
    assert "warning" not in said["fit"].err
    assert float(re.search(r"Traffic: ([\d.]+)%", said["estimate"].out)[1]) < 10
    assert (tmp_path / "fit.html").read_text("utf-8").count("<svg") == 3


@settings(max_examples=15)
@given(st.sampled_from([0.1, 1, 12.5, 60, 1 / 0.0123, 1000]), st.sampled_from([0, 0.01, 0.1]))
def test_a_tables_rate_is_found_through_jitter_and_gaps(tmp_path_factory, rate_hz, jitter):
    ticks = np.arange(400) + 50 * (np.arange(400) > 100) + (np.arange(400) > 300)
    times = 1e6 + (ticks + jitter * np.random.default_rng(0).uniform(-1, 1, 400)) / rate_hz
    path = write_table(tmp_path_factory.mktemp("rate") / "run.csv", times)
    assert survey(Recording(path), ["y"], ["u"]).rate_hz == pytest.approx(rate_hz, rel=5e-4)


def test_dates_and_units_are_read(tmp_path):
    times = [(datetime(2024, 1, 1) + timedelta(seconds=2 * i)).isoformat() for i in range(400)]
    path = write_table(tmp_path / "run.csv", times, "time,y (°C),u\n,,%", "utf-16")
    found = survey(Recording(path), ["y"], ["u"])
    assert (found.rate_hz, found.units) == (0.5, ["°C", "%"])


@pytest.mark.parametrize("period_s", [0.002, 0.02, 1])
def test_a_jittery_log_gives_a_row_per_frame(tmp_path, period_s):
    (y,), (u,) = lag()
    samples = read_samples(write_log(tmp_path, y, u, period_s, 0.08 * period_s), "y", "u", None)
    assert samples.rate_hz == 1 / period_s
    assert [*samples.outputs.units, *samples.inputs.units] == ["bar", "V"]
    assert samples.outputs.values[0, :398] == pytest.approx(y[:398], abs=1e-3)
    assert samples.inputs.values[0, :398] == pytest.approx(u[:398], abs=1e-3)


def test_a_logs_rate_is_found_though_its_values_seldom_change(tmp_path):
    y = np.repeat(np.arange(100) / 10, np.random.default_rng(0).integers(2, 6, 100))
    assert survey(write_log(tmp_path, y, y, 0.1, 0), ["y"], []).rate_hz == 10


def test_with_no_time_the_rate_is_asked_for(run, tmp_path):
    write_table(tmp_path / "run.csv", range(400), "row,y,u")
    guessed, told = (run("fit", "run.csv", *SIGNALS, "--json", *o) for o in ((), ("--rate", 5)))
    assert "--rate" in guessed.err
    assert not told.err
    assert [json.loads(each.out)["rate_hz"] for each in (guessed, told)] == [60, 5]
    assert json.loads(told.out)["fit_percent"]["y"] > 90


def test_a_wild_value_is_left_out(run, tmp_path):
    path = write_table(tmp_path / "run.csv")
    path.write_text(re.sub(r"(?m)^5\.0,[^,]*", "5.0,9999", path.read_text()))
    said = run("fit", path, *SIGNALS, "--json")
    assert "9999, at tick 100" in said.err
    assert json.loads(said.out)["fit_percent"]["y"] > 90


def test_users_text_stays_text(run, tmp_path):
    name, data = "<b>$x$\\ #'😀", 'a"\n[bus]<i>.csv'
    write_table(tmp_path / data, header=f"time,{name} (<u>),u")
    options = "--inputs", "u", "--out", 'n"<s>.toml', "--report", "page.html"
    run("fit", data, "--outputs", name, *options)
    file = tomllib.loads((tmp_path / 'n"<s>.toml').read_text("utf-8"))
    output = file["model"]["outputs"][0]
    assert (file["name"], output["name"], output["unit"]) == ('n"<s>', name, "<u>")
    assert not re.search(r"<[ius]>|<b>\$", (tmp_path / "page.html").read_text("utf-8"))
    run("estimate", 'n"<s>.toml', data)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("run.csv", *SIGNALS, "--report", "run.csv"), "already uses that file"),
        (("gone.csv", *SIGNALS), "gone.csv"),
        (("run.csv", "--outputs", "yy"), "no column 'yy'"),
        (("run.csv", "--outputs", "y", "--inputs", "y"), "'y' is duplicated"),
        (("run.csv", *SIGNALS, "--time-unit", "us"), "Check --time-unit"),
        (("run.csv", *SIGNALS, "--start", 19), "too short"),
        (("run.csv", *SIGNALS, "--start", 99), "too short: 0 rows"),
    ],
)
def test_a_mistake_is_named_and_costs_no_file(run, tmp_path, arguments, message):
    before = write_table(tmp_path / "run.csv").read_text()
    (tmp_path / "net.toml").write_text("mine")
    assert message in run("fit", *arguments, "--out", "net.toml", status=2).err
    assert {p.name: p.read_text() for p in tmp_path.iterdir()} == {
        "run.csv": before,
        "net.toml": "mine",
    }


@needs_shared
def test_the_rates_of_the_real_recordings():
    data = SHARED / "data"
    rig = survey(Recording(data / "tclab/as_recorded.txt"), ["Temperature 1"], ["Heater 1"])
    assert (rig.rate_hz, rig.units) == (1, ["degC", "%"])
    car = Recording(data / "rav4/drive.log", dbc=data / "rav4/toyota_2017.dbc")
    wheels = ["WHEEL_SPEED_FL", "WHEEL_SPEED_RR"]
    assert survey(car, wheels, []).rate_hz == pytest.approx(4974 / 60, rel=0.02)
