import csv
import os
import signal
import subprocess

import can
import cantools
import numpy as np
import pytest

from ebse_can.errors import EbseError
from ebse_can.logs import candump_line, read_log
from ebse_can.watch.monitor import Monitor
from ebse_can.watch.replay import replay
from ebse_can.wire.frame import Frame
from tests.logs.support import objects, run
from tests.support import COMMAND, SHARED, cli, needs_shared, protocol
from tests.worlds import world

DBC = """VERSION ""
BU_: Oven Fan
BO_ 16 Heat: 2 Oven
 SG_ Temp : 0|8@1+ (0.5,0) [0|0] "°C" Fan
 SG_ Mode : 8|8@1+ (1,0) [0|0] "=µ%" Fan
BO_ 2147483680 Air: 1 Fan
 SG_ Flow : 0|8@1- (1,0) [0|0] "" Oven
VAL_ 16 Mode 1 "@on";
"""
LOG = """(10.000000) can0 010#2901
(10.100000) can0 00000020#FF
(10.200000) can0 010#29
(10.300000) can0 020#FF
(10.400000) can0 20000040#0000000000000000
not a frame
(10.500000) can0 010#R
(10.600000) can0 010##12A00
(10.700000) can0 010#2"""


@pytest.fixture
def dump(tmp_path):
    (tmp_path / "x.dbc").write_text(DBC)
    (tmp_path / "x.log").write_text(LOG)

    def show(*options, **more):
        return run(
            "dump", "--dbc", tmp_path / "x.dbc", "--from", tmp_path / "x.log", *options, **more
        )

    return show


@needs_shared
def test_every_frame_of_the_car_decodes_as_cantools_has_it():
    dbc, log = SHARED / "data/rav4/toyota_2017.dbc", SHARED / "data/rav4/drive.log"
    ours = objects(run("dump", "--dbc", dbc, "--from", log, "--json"))
    database = cantools.database.load_file(dbc, strict=False)
    assert len(ours) == 17_409
    for shown, frame in zip(ours, can.LogReader(log), strict=True):
        message = database.get_message_by_frame_id(frame.arbitration_id)
        assert (shown["time"], shown["id"], shown["name"]) == (
            frame.timestamp,
            message.frame_id,
            message.name,
        )
        assert shown["signals"] == message.decode(frame.data, decode_choices=False)


def test_odd_frames_are_shown_as_such(dump):
    done = dump("--json")
    assert [each.get("note", each["signals"]) for each in objects(done)] == [
        {"Temp": 20.5, "Mode": 1},
        {"Flow": -1},
        "short frame: 1 of 2 bytes",
        "unknown frame",
        "error frame: bus-off",
        "remote frame",
        {"Temp": 21, "Mode": 0},
    ]
    assert "line 6 is not a frame" in done.stderr
    assert "line 9 is not a frame" in done.stderr


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
def test_units_show_rightly_in_any_encoding(dump, tmp_path, encoding):
    (tmp_path / "x.dbc").write_text(DBC, encoding=encoding, newline="\r\n")
    assert (
        dump("--count=1").stdout == "10.000000  010  Heat  Temp=20.5 °C, Mode=1 =µ%  [Mode: @on]\n"
    )


def test_csv_keeps_text_as_text(dump):
    rows = list(csv.reader(dump("--csv", "--count=1").stdout.splitlines()))
    assert rows[2] == ["10.000000", "0x010", "Heat", "Mode", "1", "'=µ%", "'@on", "can0"]


@pytest.mark.parametrize(
    ("options", "times"),
    [
        (["--agent=Fan"], [10.1]),
        (["--message", "h*", "--count=2"], [10.0, 10.2]),
        (["--id", "0x20-0x2F"], [10.1, 10.3]),
        (["--id=32", "--agent=Oven"], []),
        (["--seconds=0.25"], [10.0, 10.1, 10.2]),
    ],
)
def test_filters_and_limits(dump, options, times):
    assert [each["time"] for each in objects(dump("--json", *options))] == times


def test_bad_input_is_named(dump, tmp_path):
    assert "Did you mean 'Oven'" in dump("--agent=oven", status=2).stderr
    (tmp_path / "x.log").write_text("a,b\n1,2\n")
    assert "x.log: no line of it is a frame" in dump(status=2).stderr
    (tmp_path / "x.dbc").write_text(DBC.replace("BO_ ", "BO_ x"))
    assert "x.dbc: not a valid DBC file: " in dump(status=2).stderr


def test_standard_input_takes_both_of_candumps_formats(dump, tmp_path):
    text = (
        "(1.5) can0 010#2901\n (002.500000)  vcan0  010   [2]  2A 00\n  can0  00000020  [01]  01\n"
    )
    shown = objects(cli("dump", "--dbc", tmp_path / "x.dbc", "--json", input=text))
    assert [(each["time"], each["name"]) for each in shown] == [
        (1.5, "Heat"),
        (2.5, "Heat"),
        (0, "Air"),
    ]


@pytest.mark.parametrize("suffix", [".asc", ".blf", ".trc", ".log.gz"])
def test_other_log_formats(tmp_path, suffix):
    path = tmp_path / f"x{suffix}"
    with can.Logger(path) as logger:
        for i in range(3):
            logger(can.Message(1.7e9 + i, 0x10 + i, is_extended_id=i == 2, data=[i], channel=0))
    frames = list(read_log(path))
    assert [(f.id, f.data, f.extended) for f in frames] == [
        (16, b"\0", 0),
        (17, b"\1", 0),
        (18, b"\2", 1),
    ]
    assert frames[2].time_s - frames[0].time_s == pytest.approx(2)


def test_it_is_quiet_under_head(tmp_path, dump):
    (tmp_path / "x.log").write_text("(1.0) can0 010#2901\n" * 50_000)
    command = f"{' '.join(COMMAND)} dump --dbc x.dbc --from x.log | head -n 1"
    done = subprocess.run(
        ["bash", "-o", "pipefail", "-c", command], cwd=tmp_path, capture_output=True, check=True
    )
    assert (len(done.stdout.splitlines()), done.stderr) == (1, b"")


def test_a_live_recording_survives_a_kill(tmp_path, dump, local_bus):
    record = tmp_path / "record.log"
    arguments = ["dump", "--dbc", tmp_path / "x.dbc", "--channel", local_bus, "--record", record]
    with (
        subprocess.Popen([*COMMAND, *arguments], stdout=subprocess.PIPE) as process,
        can.Bus(local_bus, "ebse_local", ignore_config=True) as bus,
    ):
        os.set_blocking(process.stdout.fileno(), False)
        while not process.stdout.read():
            assert process.poll() is None
            bus.send(can.Message(arbitration_id=16, is_extended_id=False, data=b"\x29\x01"))
            bus.recv(0.05)
        process.send_signal(signal.SIGKILL)
    assert {frame.data for frame in read_log(record)} == {b"\x29\x01"}


def recorded(chosen, seconds, *faults):
    """A simulation's frames, and the estimates that its last agent settled on."""
    frames, settled = [], {}
    running = world(
        chosen,
        *faults,
        tap=lambda ns, i, data: frames.append(Frame(1e9 + ns / 1e9, i, data)),
        on_settled=lambda tick: settled.update({tick.number: tick.estimate}),
    )
    running.run(seconds)
    return frames, settled


def replayed(chosen, frames):
    rows = {}
    summary = replay(chosen, frames, lambda tick: rows.update({tick.number: tick.estimate}), "log")
    return rows, summary


@pytest.mark.parametrize("name", ["cube", "cube_budget"])
def test_replay_gives_the_settled_estimates_through_loss_and_a_restart(name):
    crash = {"kind": "crash", "agents": ["arm1"], "from_s": 3, "to_s": 3.2}
    frames, settled = recorded(protocol(name), 8, {"kind": "loss", "probability": 0.03}, crash)
    rows, summary = replayed(protocol(name), frames)
    assert len(summary["runs"]) == 1
    assert len(settled) > 350
    assert {tick: rows[tick] for tick in settled} == settled


@pytest.mark.parametrize(
    ("name", "seconds"), [("cube", 12), ("cube_budget", 14), ("two_tanks", 400)]
)
@pytest.mark.parametrize("cut", [0.3, 0.41, 0.5])
def test_replay_from_mid_run(name, seconds, cut):
    frames, settled = recorded(protocol(name), seconds)
    rows, _ = replayed(protocol(name), frames[int(cut * len(frames)) :])
    common = sorted(set(rows) & set(settled))
    assert common[0] > 0
    assert len(common) > 100
    np.testing.assert_allclose([rows[k] for k in common], [settled[k] for k in common], atol=1e-6)


def test_replay_goes_on_after_a_step_in_the_logs_clock():
    frames, settled = recorded(protocol("cube"), 12)
    half = len(frames) // 2
    frames[half:] = [frame._replace(time_s=frame.time_s - 3600) for frame in frames[half:]]
    rows, _ = replayed(protocol("cube"), frames)
    np.testing.assert_allclose([rows[10], rows[600]], [settled[10], settled[600]], atol=1e-6)


def test_replay_says_why_it_cannot():
    frames, _ = recorded(protocol("cube"), 1.5)
    with pytest.raises(EbseError, match=r"have the fingerprint .* Use the network file that"):
        replayed(protocol("cube_budget"), frames)
    with pytest.raises(EbseError, match="neither the network's start nor a whole reset"):
        replayed(protocol("cube"), frames[300:])


def test_the_monitor_starts_in_mid_run_and_sees_health():
    faults = (
        {"kind": "crash", "agents": ["front_axle"], "from_s": 6},
        {"kind": "sensor", "agents": ["imu"], "from_s": 7},
    )
    frames, settled = recorded(protocol("rav4"), 9, *faults)
    monitor = Monitor(protocol("rav4"))
    for frame in frames:
        if frame.time_s > 1e9 + 3:
            monitor.add(frame)
    seen = monitor.snapshot(frames[-1].time_s)
    assert [a["state"] for a in seen["agents"].values()] == [
        "lost",
        "running",
        "running",
        "running",
    ]
    assert seen["agents"]["imu"]["health"] == ["sensor_failed"]
    assert (seen["master"], seen["last_reset_tick"]) == ("rear_axle", 300)
    assert seen["estimate"]["speed"] == pytest.approx(settled[300][0], abs=1e-6)
    assert 0 < seen["bus_load"] < 0.05
    assert {a["state"] for a in monitor.snapshot(frames[-1].time_s + 2)["agents"].values()} == {
        "lost"
    }


def test_the_commands_on_a_log(tmp_path):
    frames, settled = recorded(protocol("cube_budget"), 3)
    log = tmp_path / "bus.log"
    log.write_text("".join(candump_line(frame, "can0") for frame in frames))
    rows = run("replay", "cube_budget", log).stdout.splitlines()
    assert [float(cell) for cell in rows[51].split(",")] == [50, *settled[50]]
    assert "guarantee holds" in run("monitor", "cube_budget", "--from", log).stdout
    shown = objects(run("dump", "--network=cube_budget", "--from", log, "--json", "--agent=arm2"))
    assert {"arm2_correction", "arm2_heartbeat"} < {each["name"] for each in shown}
