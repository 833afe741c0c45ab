"""Ordinary mistakes that would otherwise give a wrong result in silence, or a puzzling message."""

import logging
import math
import os

import pytest

from ebse_can import InputError, load_network
from ebse_can.daemon.devices import Actuators, _Reporter
from ebse_can.daemon.settings import load_settings
from ebse_can.drivers.base import Context
from ebse_can.drivers.custom import load_class
from ebse_can.drivers.textfile import FileActuator
from ebse_can.recording import Recording, read_rows
from tests.support import CONFIGS, cli


@pytest.fixture
def said(caplog, monkeypatch):
    """The log's text, whatever handlers an earlier command left."""
    monkeypatch.setattr(logging.getLogger("ebse_can"), "propagate", True)
    caplog.set_level(logging.INFO, "ebse_can")
    return lambda: caplog.text


@pytest.mark.parametrize(
    ("returned", "applied", "news"),
    [(True, 2.5, ""), (False, math.nan, "returned False"), (4, 4, "applied 4 in place of 2.5")],
)
def test_what_a_write_returns_by_accident(said, returned, applied, news):
    class Motor:
        def write(self, value):
            return returned

    settings = load_settings(CONFIGS / "cube.toml", {"agent": "arm1"})
    actuators = Actuators(settings, Context(settings.network, CONFIGS), {"speed1": Motor()})
    for _ in range(3):
        assert actuators.write([2.5]) == pytest.approx([applied], nan_ok=True)
    assert news in said()
    assert said().count("\n") == bool(news)


def test_a_flapping_device_is_logged_once(said):
    reporter = _Reporter()
    for tick in range(200):
        reporter.report("gyro", "stale" if tick < 100 and tick % 5 else None)
    assert (said().count("stale"), said().count("works again")) == (1, 1)


def test_an_actuators_file_always_holds_one_number(said, tmp_path, monkeypatch):
    path, seen, cut = tmp_path / "volts", [], os.ftruncate
    actuator = FileActuator(path, integer=False)
    assert "creates it" in said()
    monkeypatch.setattr(os, "ftruncate", lambda *to: (seen.append(path.read_text()), cut(*to)))
    for value in (-1.234567, 2, 10.5):
        actuator.write(value)
        assert path.read_text() == f"{value}\n"
    assert list(map(float, seen)) == [2]


def test_a_misspelt_class(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'FileSensor'"):
        load_class("ebse_can.drivers.textfile:FileSenser", "sensors", tmp_path, {})


@pytest.mark.parametrize(
    ("text", "ticks", "news"),
    [
        ("time,y\nms,V\n0,1\n20,2\n40,3\n", 3, ""),
        ("time,y\n[s],[V]\n0,1\n0.02,2\n0.04,3\n", 3, ""),
        ("time,y\n0,1\n20,2\n40,3\n", 2001, "held for 1000 ticks. Check --time-unit"),
        ("Zeit,y\n0,1\n0.1,2\n0.2,3\n", 3, "If 'Zeit' is the time"),
        ("row,y\n0,1\n1,2\n2,3\n", 3, ""),
    ],
)
def test_a_recordings_time_is_not_misread_in_silence(said, tmp_path, text, ticks, news):
    (path := tmp_path / "data.csv").write_text(text)
    assert len(list(read_rows(Recording(path), ["y"], 50))) == ticks
    assert news in said()
    assert bool(said()) == bool(news)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("\nC = ", "\nD = [[0, 0]]\nC = ", "model.D: wrong shape: it is 1x2, but must be 2x2"),
        ("R = [1e-4, 1e-4]", "R = 1", "R: wrong shape: it is 1x1, but must be 2x2"),
    ],
)
def test_habits_from_matlab(tmp_path, old, new, expected):
    path = tmp_path / "net.toml"
    path.write_text((CONFIGS / "batch_reactor.toml").read_text().replace(old, new))
    with pytest.raises(InputError, match=expected):
        load_network(path)


def test_an_agent_file_in_place_of_the_network_file(tmp_path):
    cli("init", tmp_path)
    assert "network.toml" in cli("check", tmp_path / "left.toml", status=2).stderr


def test_a_log_dumped_with_another_network_file_and_a_fault_that_never_comes(tmp_path):
    log, script = tmp_path / "bus.log", tmp_path / "faults.toml"
    script.write_text('[[faults]]\nkind = "crash"\nfrom_s = 20\n')
    done = cli("simulate", "cube", "--seconds=1", "--log", log, "--faults", script)
    assert "before these faults begin: crash" in done.stderr
    assert cli("dump", "--network", "cube", "--from", log).stderr == ""
    assert cli("dump", "--network", "cube_budget", "--from", log).stderr.count("fingerprint") == 1


def test_a_socket_that_is_gone_is_named_as_it_was_given(tmp_path):
    assert (
        "error: left.sock: no estimates" in cli("read", "left.sock", status=1, cwd=tmp_path).stderr
    )
    assert "/run/ebse-can/left/" in cli("read", "left", status=1, cwd=tmp_path).stderr


def test_tune_says_whether_it_wrote_a_file(tmp_path):
    arguments = "tune", "batch_reactor", "--tolerance", "x1=0.1", "--seconds=0.5"
    assert "Wrote new.toml." in cli(*arguments, "--out=new.toml", cwd=tmp_path).stderr
    assert "Give --out" in cli(*arguments, cwd=tmp_path).stderr
