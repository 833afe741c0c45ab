"""The commands on small files, each of which stands for a kind that users have."""

import csv
from itertools import pairwise

import pytest

from tests.logs.support import CASES, J1939, PUMP, log_text, objects, run
from tests.support import read_table

BOTH = {"Flow": 20.0, "Pressure": 100.0}


@pytest.fixture
def dump():
    def show(log="plain.log", *options, dbc="pump.dbc", **more):
        return run("dump", "--dbc", CASES / dbc, "--from", CASES / log, *options, **more)

    return show


@pytest.fixture
def estimate(tmp_path):
    def go(log, *options, dbc="pump.dbc", signal="Pump.Flow", status=0):
        out = tmp_path / "out.csv"
        files = CASES / "flow.toml", CASES / log, "--dbc", CASES / dbc, "--out", out
        done = run("estimate", *files, "--column", f"flow={signal}", *options, status=status)
        done.x = None if status else read_table(out)["x"].tolist()
        return done

    return go


@pytest.mark.parametrize(
    ("log", "count"),
    [
        ("relative.asc", 5),
        ("delta.log", 5),
        ("short_header.asc", 3),
        ("names.asc", 3),
        ("decimal.asc", 2),
        ("german.asc", 2),
        ("dated.log", 2),
        ("v1_2.trc", 2),
    ],
)
def test_frames_a_tenth_of_a_second_apart(dump, estimate, log, count):
    shown = objects(dump(log, "--json"))
    assert [each["signals"] for each in shown] == [BOTH] * count
    steps = [b["time"] - a["time"] for a, b in pairwise(shown)]
    assert steps == pytest.approx([0.1] * (count - 1), abs=1e-6)
    assert estimate(log).x == [20] * (count - 1)


def test_a_log_that_starts_before_its_trigger_keeps_its_times(dump):
    assert objects(dump("short_header.asc", "--json"))[0]["time"] == -0.1


def test_two_channels_are_kept_apart(dump, estimate, tmp_path):
    error = estimate("two_channels.log", status=2).stderr
    assert "can0, can1. Choose one with --log-channel" in error
    assert estimate("two_channels.log", "--log-channel=can0").x == [20] * 6
    assert "It has can0, can1" in estimate("two_channels.log", "--log-channel=2", status=2).stderr
    record = tmp_path / "copy.log"
    shown = objects(dump("two_channels.log", "--json", "--record", record))
    assert [each["channel"] for each in shown[:3]] == ["can0", "can1", "can0"]
    assert record.read_text() == (CASES / "two_channels.log").read_text()
    assert [line.split()[1] for line in dump("two_channels.log").stdout.splitlines()[:2]] == [
        "can0",
        "can1",
    ]
    rows = csv.DictReader(
        dump("two_channels.log", "--csv", "--log-channel=can1").stdout.splitlines()
    )
    assert {row["channel"] for row in rows} == {"can1"}


def test_a_channel_without_the_message_is_no_rival(estimate, file):
    assert estimate(file("x.log", log_text(*["100#C8001027", "can1 200#00"] * 2))).x == [20] * 3


@pytest.mark.parametrize("dbc", ["pump.dbc", "pump.kcd"])
def test_codes_and_values_out_of_range_are_missing(dump, estimate, dbc):
    done = estimate("not_available.log", dbc=dbc)
    assert done.x == [20] * 6
    assert "2 of 7 samples of Pump.Flow are missing: 1 not available, 1 outside" in done.stderr
    assert estimate("not_available.log", "--keep-out-of-range", dbc=dbc).x[2:5] == [20, 20, 3010]
    shown = objects(dump("not_available.log", "--json", dbc=dbc))
    assert [i for i, each in enumerate(shown) if "Flow" in each.get("missing", ())] == [2, 4]


@pytest.mark.parametrize("none", ["[0|0]", "[0.0|0.0]"])
def test_no_range_keeps_every_value(estimate, file, none):
    dbc = file("x.dbc", PUMP.replace("[0|500]", none))
    assert estimate("not_available.log", dbc=dbc).x[2:5] == [20, 20, 3010]


def test_logs_with_no_time_to_speak_of(estimate, file):
    assert estimate("one_frame.log").x == [10]
    assert "earlier --start" in estimate("plain.log", "--start=5", status=2).stderr
    untimed = file("x.log", "  can0  100   [4]  C8 00 10 27\n" * 3)
    assert "its frames have no times" in estimate(untimed, status=2).stderr


def test_a_short_frame_gives_the_signals_that_fit(dump, estimate):
    first = objects(dump("short_frame.log", "--json"))[0]
    assert (first["signals"], first["note"]) == ({"Flow": 20}, "short frame: 2 of 4 bytes")
    assert estimate("short_frame.log").x == [20]
    assert "no frame carries" in estimate("short_frame.log", signal="Pressure", status=2).stderr


def test_the_wrong_kind_of_file_is_named(dump, file):
    assert "this is no bus log" in dump("not_a_log.asc", status=2).stderr
    assert "not a valid DBC file" in dump(dbc="plain.log", status=2).stderr
    log = file("x.txt", (CASES / "decimal.asc").read_text())
    assert "Give its DBC" in run("estimate", CASES / "flow.toml", log, status=2).stderr


@pytest.mark.parametrize(
    ("dbc", "signals", "warning"),
    [
        ("same_name.dbc", {"Flow": 20, "Flow_2": 100}, "two signals called Flow"),
        ("same_id.dbc", {"Flow": 20}, "Pump and Valve both have the ID 0x100. Pump is used"),
        ("overlap.dbc", {"Flow": 20, "FlowLow": 200, "Whole": 0xC8001027}, ""),
        ("digit_name.dbc", {"Flow": 20}, ""),
        ("undefined_attribute.dbc", {"Flow": 20}, "line 12: the attribute 'Supplier'"),
        ("unflagged_id.dbc", {"Flow": 20}, "line 12: the ID of Body"),
        ("pump.kcd", BOTH, ""),
    ],
)
def test_odd_databases(dump, estimate, dbc, signals, warning):
    done = dump("plain.log", "--json", dbc=dbc)
    assert [each["signals"] for each in objects(done)] == [signals] * 2
    assert warning in done.stderr if warning else not done.stderr
    assert estimate("plain.log", dbc=dbc).x == [20]


def test_the_odd_entries_are_read_too(dump, estimate, file):
    log = file("x.log", log_text("12C#01", "10202000#01"))
    first, _ = objects(dump(log, "--json", dbc="digit_name.dbc"))
    assert (first["name"], first["signals"]) == ("2ndStage", {"4WD": 1})
    assert objects(dump(log, "--json", dbc="unflagged_id.dbc"))[1]["signals"] == {"Door": 1}
    assert "Open=200" in dump("plain.log", "--message=Valve", dbc="same_id.dbc").stdout
    assert estimate("plain.log", dbc="same_id.dbc", signal="Valve.Open").x == [110]


def test_j1939_goes_by_pgn(dump, estimate):
    shown = objects(dump("j1939.log", "--json", dbc="j1939.dbc"))
    assert [(e["id"], e["source_address"], e["signals"]["EngineSpeed"]) for e in shown] == [
        (0x0CF00400, 0, 1500),
        (0x18F00401, 1, 1000),
    ]
    only = dump("j1939.log", "--source-address=1", dbc="j1939.dbc").stdout
    assert only.split()[1:] == ["18F00401", "EEC1", "from", "0x01", "EngineSpeed=1000", "rpm"]
    engine = {"dbc": "j1939.dbc", "signal": "EngineSpeed"}
    assert "0x00, 0x01. Choose one" in estimate("j1939.log", **engine, status=2).stderr
    assert estimate("j1939.log", "--source-address=0x01", **engine).x == [510]
    assert estimate("j1939.log", dbc="j1939.dbc", signal="EngineSpeed@0").x == [760]


def test_j1939_top_codes_are_missing_and_make_no_rival(estimate, file):
    speeds = ("00#FFFFFFA000", "03#FFFFFFFFFF", "00#FFFFFF00FB", "00#FFFFFFA000", "00#FFFFFFA000")
    log = file("x.log", log_text(*(f"0CF004{each}FFFFFF" for each in speeds)))
    dbc = file("x.dbc", J1939.replace("[0|8031.875]", "[0|0]"))
    done = estimate(log, dbc=dbc, signal="EngineSpeed")
    assert done.x == [20] * 4
    assert "1 of 4 samples" in done.stderr


def test_a_j1939_database_that_does_not_say_so(dump, estimate, file):
    dbc = file("x.dbc", J1939.partition("BA_DEF_")[0])
    assert "give --j1939" in dump("j1939.log", dbc=dbc).stderr
    assert "give --j1939" in estimate("j1939.log", dbc=dbc, signal="EngineSpeed", status=2).stderr
    assert dump("j1939.log", "--j1939", dbc=dbc).stdout.count("EngineSpeed") == 2


def test_replay_and_monitor_keep_to_the_networks_channel(file, tmp_path):
    log = tmp_path / "bus.log"
    run("simulate", "two_tanks", "--seconds=8", "--log", log)
    lines = log.read_text().splitlines(keepends=True)
    estimates = run("replay", "two_tanks", log).stdout
    view = run("monitor", "two_tanks", "--from", log, "--json").stdout
    assert len(estimates.splitlines()) > 10
    foreign = file("a.log", "".join(f"{x.split()[0]} can1 7FF#00\n{x}" for x in lines))
    assert run("replay", "two_tanks", foreign).stdout == estimates
    assert run("monitor", "two_tanks", "--from", foreign, "--json").stdout == view
    twice = file("b.log", "".join(x + x.replace("can0", "can1") for x in lines))
    for command, expected in ((["replay"], estimates), (["monitor", "--json"], view)):
        arguments = *command, "two_tanks", "--from", twice
        assert "can0, can1. Choose one with --log-channel" in run(*arguments, status=2).stderr
        assert run(*arguments, "--log-channel=can1").stdout == expected
