"""`ebse-can doctor`. Verdicts are tested on given measurements, and manners on real ones."""

import json
import re
import subprocess
import sys
from contextlib import closing

import can
import pytest

from benchmarks.line import line
from ebse_can import cli as command
from ebse_can.bus.local import LocalBus
from ebse_can.core.protocol import Protocol
from ebse_can.daemon.devices import Actuators
from ebse_can.daemon.running import is_running
from ebse_can.daemon.settings import load_settings
from ebse_can.demo.fleet import local_bus
from ebse_can.doctor import Verdict, hardware, interface, rehearsal, wakeups
from ebse_can.doctor.budget import (
    Measured,
    judge_close,
    judge_faults,
    judge_window,
    judge_work,
)
from ebse_can.drivers.base import Context
from ebse_can.network.build import load_network
from ebse_can.network.schema import BusTable
from ebse_can.wire.frame import Frame
from ebse_can.wire.messages import Kind
from tests.daemons import zones_file
from tests.support import ROOT, protocol

DRIVERS = """
import pathlib, threading, time

class Probe:
    def __init__(self, log, value=30, wait_s=0):
        self.log, self.value, self.wait_s = pathlib.Path(log), value, wait_s
        self.note("open")

    def note(self, what):
        print(what)
        with self.log.open("a") as log:
            log.write(f"{what}\\n")

    def read(self):
        time.sleep(self.wait_s)
        return self.value

    def write(self, value):
        time.sleep(self.wait_s)
        self.note(value)
"""


@pytest.fixture(scope="module")
def channel(tmp_path_factory):
    with local_bus(tmp_path_factory.mktemp("bus")) as name:
        yield name


@pytest.fixture
def agent(folder, channel, monkeypatch):
    """Writes an agent file, with options for its sensor and its actuator."""
    for module, name in ((interface, "_LISTEN_S"), (wakeups, "_PROBE_S")):
        monkeypatch.setattr(module, name, 0.02)
    monkeypatch.setattr(hardware, "_CALLS", 2)
    monkeypatch.setattr(rehearsal, "_LONGEST_PAUSE_NS", 0)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    network = zones_file(folder, rate_hz=10, protocol={"window_s": 0.04})
    network.write_text(network.read_text().replace("two_zones", folder.name))
    (folder / "doctors_probe.py").write_text(DRIVERS)

    def write(sensor="", actuator="", head=f'channel = "{channel}"'):
        table = 'driver = "doctors_probe:Probe"\noptions = {{ log = "{}"{} }}\n'
        (path := folder / "left.toml").write_text(
            f'network = "zones.toml"\nagent = "left"\n{head}\n'
            f"[sensors.temp1]\n{table.format(folder / 'sensor', sensor)}"
            f"[actuators.heater1]\noffset = 5\n{table.format(folder / 'actuator', actuator)}"
        )
        return path

    return write


@pytest.fixture
def doctor(capsys):
    def run(path, *options):
        capsys.readouterr()
        status = command.main(["doctor", str(path), "--json", *options])
        report = json.loads(capsys.readouterr().out)
        verdicts = [each["verdict"] for each in report["findings"]]
        assert status == (not report["ok"]) == ("failed" in verdicts)
        return {each["check"]: each for each in report["findings"]}

    return run


def test_it_writes_only_the_safe_value_and_sends_nothing(agent, doctor, folder, channel):
    with LocalBus(channel) as witness:
        found = doctor(agent())
        assert witness.recv(0) is None
    assert set((folder / "actuator").read_text().split()) == {"open", "5.0"}
    assert found["sensor temp1"]["figures"]["value"] == 30
    assert found["actuator heater1"]["verdict"] == "ok"
    assert found["work"]["figures"]["sample_us"] > 0


def test_slow_drivers_fail_with_their_cures(agent, doctor):
    found = doctor(agent(", wait_s = 0.26", ", wait_s = 0.07"))
    assert found["sensor temp1"]["verdict"] == found["close"]["verdict"] == "failed"
    assert "max_age_s" in found["sensor temp1"]["cure"]
    assert "rate_hz" in found["close"]["cure"]


@pytest.mark.parametrize(
    ("sensor", "expected"),
    [
        (", value = 30000", "outside its range"),
        (', value = "x"', "ValueError"),
        (", wait_s = 9", "no answer"),
    ],
)
def test_a_sensor_that_is_wrong_broken_or_hung_fails(agent, folder, monkeypatch, sensor, expected):
    if "wait_s" in sensor:
        monkeypatch.setattr(hardware, "_PATIENCE_S", 0.05)
    settings = load_settings(agent(sensor))
    (finding,) = hardware.examine_sensors(settings, Context(settings.network, folder), None)
    assert finding.verdict is Verdict.FAILED
    assert expected in finding.text


@pytest.mark.parametrize("sign", ["daemon", "frames", "option"])
def test_a_running_agents_devices_are_left_alone(agent, doctor, folder, monkeypatch, sign):
    settings = load_settings(path := agent())
    if sign == "daemon":
        with closing(Actuators(settings, Context(settings.network, folder), {"heater1": object()})):
            found = doctor(path)
    elif sign == "frames":
        ours = next(m for m in Protocol(settings.network).by_id.values() if m.sender == 0)
        monkeypatch.setattr(interface, "_listen", lambda _: [Frame(0, ours.id, bytes(ours.length))])
        found = doctor(path)
    else:
        found = doctor(path, "--no-devices")
    assert found["sensor temp1"]["verdict"] == found["actuator heater1"]["verdict"] == "skipped"
    assert not (folder / "sensor").exists()
    assert not (folder / "actuator").exists()


def test_a_daemon_is_also_known_by_its_command_line(folder):
    words = [sys.executable, "-c", "print(flush=True); input()", "ebse-can", "run", "left.toml"]
    with subprocess.Popen(words, cwd=folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as old:
        old.stdout.readline()
        assert is_running("renamed", "left", folder / "left.toml")
        assert not is_running("renamed", "right", folder / "right.toml")
        old.communicate(b"\n")


def test_no_adapter_is_opened_and_no_plant_is_made(agent, doctor, folder, monkeypatch):
    monkeypatch.setattr(can, "Bus", lambda *_, **__: pytest.fail("it was opened"))
    path = agent(head=f'interface = "slcan"\nchannel = "{folder}/ttyCAN"')
    path.write_text(
        re.sub(r"driver.*\noptions.*", 'driver = "plant"\npath = "p"', path.read_text())
    )
    assert "ttyCAN is missing" in doctor(path)["link"]["text"]
    (folder / "ttyCAN").touch()
    assert doctor(path)["link"]["verdict"] == "warning"
    assert not (folder / "p").exists()


def test_bad_files_are_named(agent, folder, capsys):
    (path := agent()).write_text(path.read_text().replace("temp1", "tmp1"))
    for file, cure in ((path, "Did you mean 'temp1'"), (folder / "zones.toml", "init --network")):
        assert command.main(["doctor", str(file)]) == 2
        assert cure in capsys.readouterr().err


@pytest.mark.parametrize("name", ["cube", "cube_budget"])
def test_the_rehearsal_makes_the_triggers_fire(monkeypatch, name):
    monkeypatch.setattr(rehearsal, "_LONGEST_PAUSE_NS", 0)
    cube = protocol(name)
    cost = rehearsal.measure_tick_cost(cube, cube.network.agents[2])
    most = [m for m in cube.worst_case if m.sender == 2 and m.kind is not Kind.INPUT]
    assert len(most) / 2 < cost.frames <= len(most)


@pytest.mark.parametrize("name", ["cube", "cube_budget", "four_tanks", "line"])
def test_the_rehearsal_has_the_faults_that_cost_most(monkeypatch, name):
    monkeypatch.setattr(rehearsal, "_LONGEST_PAUSE_NS", 0)
    chosen, seen = line(12) if name == "line" else protocol(name), set()
    play = rehearsal._Play(chosen, chosen.network.agents[-1])
    wake = play._wake

    def watched(now_ns, tick):
        wake(now_ns, tick)
        seen.update((fault.reason.value, tick >= 24) for fault in play.agent.status.faults)

    play._wake = watched
    play.run()
    assert {("peer_lost", True), ("catching_up", True)} <= seen
    assert ("peer_lost", False) not in seen
    assert play.agent.counts["ticks_missed"] >= 20
    assert not play.agent.counts.keys() & {"dropped_malformed", "dropped_sender_not_admitted"}


def test_a_fault_that_would_cost_a_tick_fails():
    schedule = protocol("cube").schedule
    found = [judge_faults(measured(work_us=each), schedule) for each in (1000, 3000, 4000)]
    assert [each.verdict for each in found] == ["ok", "warning", "failed"]
    assert "rate_hz = 33" in found[-1].cure


def measured(late_us=100, work_us=300, **more):
    cost = rehearsal.TickCost(1000 * work_us, 1000 * work_us, 2, 5000 * work_us)
    return Measured(wakeups.WakeUps(1000 * late_us, 1000 * late_us, True), cost, **more)


def verdicts(board, schedule):
    return [judge(board, schedule) for judge in (judge_work, judge_window, judge_close)]


@pytest.mark.parametrize(
    ("board", "expected"),
    [
        (measured(late_us=2000), ["ok", "warning", "ok"]),
        (measured(send_ns=4_000_000), ["ok", "failed", "ok"]),
        (measured(write_ns=20_000_000), ["ok", "ok", "failed"]),
        (measured(work_us=9000), ["failed", "failed", "ok"]),
    ],
)
def test_following_the_cure_makes_every_check_pass(board, expected):
    findings = verdicts(board, protocol("cube").schedule)
    assert [each.verdict for each in findings] == expected
    cure = next(each.cure for each in findings if each.cure)
    keys = {key: float(value) for key, value in re.findall(r"(\w+) = ([\d.]*\d)", cure)}
    cured = protocol("cube", protocol={"window_s": keys.pop("window_s")}, **keys)
    assert cured.misfit() is None
    assert {each.verdict for each in verdicts(board, cured.schedule)} == {Verdict.OK}


def test_the_starters_window_allows_each_frame_a_long_wait_for_the_cpu():
    starter = Protocol(load_network(ROOT / "ebse_can/examples/starter.toml"))
    board = measured(work_us=3000, send_ns=15_000_000)
    assert judge_window(board, starter.schedule).verdict is Verdict.OK


@pytest.mark.parametrize(
    ("changed", "verdict", "expected"),
    [
        ({}, "ok", "set as the network needs"),
        ({"bittiming": {"bitrate": 250_000}}, "failed", "runs at 250000"),
        ({"ctrlmode": ["LISTEN-ONLY"]}, "failed", "LISTEN-ONLY"),
        ({"state": "BUS-OFF"}, "failed", "BUS-OFF"),
        ({"restart_ms": 0}, "warning", "bus-off for good"),
    ],
)
def test_a_links_settings(changed, verdict, expected):
    data = {"state": "ERROR-ACTIVE", "restart_ms": 100, "bittiming": {"bitrate": 499_999}}
    (finding,) = interface.judge_link("can0", {"info_data": data | changed}, BusTable())
    assert finding.verdict == verdict
    assert expected in finding.text


def test_other_traffic():
    cube = protocol("cube")
    flood = interface.judge_traffic([Frame(0, 0x10, bytes(8))] * 7000, 1, cube)
    assert (flood.verdict, flood.figures["other_load"]) == ("warning", pytest.approx(0.945))
    assert interface.judge_traffic([Frame(0, 0x10, bytes(8))], 1, cube).verdict == "ok"
    assert "first_id" in interface.judge_traffic([Frame(0, 0x1F0, b"")], 1, cube).cure
