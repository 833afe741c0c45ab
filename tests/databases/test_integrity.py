"""Counters, checksums and validity flags."""

import csv
import math
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ebse_can.databases import Measurement, load_database, parse_dbc
from ebse_can.databases.checksums import Checksum, ChecksumTable, counter_values
from ebse_can.databases.integrity import Checks
from ebse_can.drivers.base import Context
from ebse_can.drivers.registry import make_source
from ebse_can.errors import InputError
from ebse_can.logs import read_log
from ebse_can.wire.frame import Frame
from tests.logs.support import CASES
from tests.support import SHARED, cli, needs_shared, network


def message(length, *signals, frame_id=1):
    lines = "".join(f' SG_ {each} "" X\n' for each in signals)
    return parse_dbc(f"BO_ {frame_id} M: {length} X\n{lines}", Path("x.dbc")).messages[0]


def checksum(length, place, kind, folder=Path(), **keys):
    table = ChecksumTable(signal="C", kind=kind, **keys)
    return Checksum(table, message(length, f"C : {place} (1,0) [0|0]"), folder)


@pytest.mark.parametrize(
    ("kind", "keys", "check"),
    [  # the check values of the CRC catalogue, which are of the text 123456789
        ("crc8_sae_j1850", {}, "4B"),
        ("crc8_autosar", {}, "DF"),
        ("crc8_maxim_dow", {}, "A1"),
        ("crc8", {"polynomial": 0x07}, "F4"),
        ("crc8", {"polynomial": 0x11D, "initial": 0xFF, "final_xor": 0xFF}, "4B"),
        ("crc16_xmodem", {}, "31C3"),
        ("crc16_ccitt_false", {}, "29B1"),
        ("crc16", {"polynomial": 0x8005, "initial": 0xFFFF, "reflected": True}, "4B37"),
        ("xor", {}, "31"),
        ("xor", {"initial": 0x01, "final_xor": 0x80}, "B0"),
        ("sum", {}, "DD"),
        ("sum", {}, "01DD"),
        ("sum", {"initial": 3, "final_xor": 0xFF}, "1F"),
        ("negated_sum", {}, "23"),
    ],
)
@pytest.mark.parametrize("at", [0, 4, 9])
def test_check_values(kind, keys, check, at):
    check, text = bytes.fromhex(check), b"123456789"
    made = checksum(9 + len(check), f"{8 * at + 7}|{8 * len(check)}@0+", kind, **keys)
    assert (
        made.seal(1, text[:at] + b"\xaa" * len(check) + text[at:]) == text[:at] + check + text[at:]
    )


@pytest.mark.parametrize(
    ("kind", "place", "keys", "sealed"),
    [  # the examples of AUTOSAR's E2E protocol specification
        ("e2e_p01", "0|8@1+", {"data_id": 0x123}, "CC00000000000000"),
        ("e2e_p01", "0|8@1+", {"data_id": 0x123}, "9101000000000000"),
        ("e2e_p01", "0|8@1+", {"data_id": 0x123, "data_id_mode": "nibble"}, "2A10000000000000"),
        ("e2e_p02", "0|8@1+", {"data_id": list(range(1, 17))}, "1B01000000000000"),
        ("e2e_p04", "71|32@0+", {"data_id": 0x0A0B0C0D}, "001000000A0B0C0D862B055600000000"),
        ("e2e_p05", "0|16@1+", {"data_id": 0x1234}, "1CCA000000000000"),
        ("e2e_p05", "64|16@1+", {"data_id": 0x1234}, "0000000000000000" + "2891000000000000"),
        ("e2e_p06", "7|16@0+", {"data_id": 0x1234}, "B155000800000000"),
        (
            "e2e_p07",
            "7|64@0+",
            {"data_id": 0x0A0B0C0D},
            "1FB2E737FCEDBCD9" + "00000018000000000A0B0C0D00000000",
        ),
        ("e2e_p11", "0|8@1+", {"data_id": 0x123}, "CC00000000000000"),
    ],
)
def test_autosar_examples(kind, place, keys, sealed):
    sealed = bytes.fromhex(sealed)
    made, at = checksum(len(sealed), place, kind, **keys), int(place.split("|")[0]) // 8
    assert made.seal(1, sealed[:at] + b"\x55" + sealed[at + 1 :]) == sealed


def test_j1939_checksums_count_the_id_and_the_counter():
    data = bytes.fromhex("01E02EFFFFFFFFF3")  # with the counter and the ID, the sum is 1341
    assert checksum(8, "60|4@1+", "j1939_tsc1").seal(0x0C000023, data)[7] == 0x43
    assert checksum(8, "60|4@1+", "j1939_xbr").seal(0x0C000023, data)[7] == 0x03


@needs_shared
def test_a_real_cars_checksums():
    catalog = load_database(SHARED / "data/rav4/toyota_2017.dbc")
    speed, table = (
        Measurement(catalog, "SPEED.SPEED"),
        ChecksumTable(signal="CHECKSUM", kind="toyota"),
    )
    speed.apply(Checks(checksum=table))
    frames = [f for f in read_log(SHARED / "data/rav4/drive.log") if f.id == speed.message.frame_id]
    assert len(frames) > 1000 and all(map(speed.take, frames))
    assert not any(speed.take(f._replace(data=b"\x55" + f.data[1:])) for f in frames[:9])


@given(
    st.binary(min_size=8, max_size=8),
    st.integers(0, 63),
    st.sampled_from(["xor", "sum", "crc8_autosar", "e2e_p01"]),
)
def test_any_flipped_bit_is_noticed(data, bit, kind):
    made = checksum(8, "0|8@1+", kind, **({"data_id": 7} if "e2e" in kind else {}))
    sealed = made.seal(1, data)
    flipped = (int.from_bytes(sealed, "little") ^ 1 << bit).to_bytes(8, "little")
    assert made.seal(1, sealed) == sealed and made.seal(1, flipped) != flipped


def test_a_users_own_function(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "my_sums.py").write_text(
        "def odd(frame_id, data):\n    return frame_id + 256 // (1 - data[0])\n"
    )
    made = checksum(2, "8|8@1+", "my_sums:odd", tmp_path)
    assert made.seal(5, b"\0\x77") == b"\0\5"
    with pytest.raises(ValueError, match="ZeroDivisionError"):
        made.seal(5, b"\1\0")


@pytest.mark.parametrize(
    ("kind", "keys", "expected"),
    [
        ("crc8_j1850", {}, "Did you mean 'crc8_sae_j1850'"),
        ("crc8", {}, "needs a polynomial"),
        ("crc16_xmodem", {}, "has 16 bits, and C has 8"),
        ("xor", {"polynomial": 7}, "takes no polynomial"),
        ("e2e_p02", {"data_id": 1}, "a list of 16 bytes"),
        ("e2e_p04", {"data_id": 1}, "not where e2e_p04 has its CRC"),
        ("nowhere:f", {}, "cannot load"),
    ],
)
def test_a_wrong_checksum_table(kind, keys, expected, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    with pytest.raises(InputError, match=expected):
        checksum(8, "0|8@1+", kind, **keys)


@pytest.mark.parametrize(
    ("layout", "kind", "values"),
    [
        ("4@1+ (1,0) [0|14]", None, range(15)),
        ("4@1+ (1,0) [1|15]", None, range(1, 16)),
        ("4@1+ (1,0) [0|0]", None, range(16)),
        ("4@1+ (1,0) [0|1]", None, range(16)),
        ("2@1+ (1,0) [0|255]", None, range(4)),
        ("4@1+ (1,0) [0|15]", "j1939_tsc1", range(8)),
    ],
)
def test_where_a_counter_wraps(layout, kind, values):
    (signal,) = message(8, f"N : 0|{layout}").signals
    assert counter_values(signal, kind and checksum(8, "60|4@1+", kind)) == values


def test_a_counter_may_jump_but_not_repeat_or_leave_its_range():
    flow = Measurement(load_database(CASES / "meter.dbc"), "Flow")
    flow.apply(Checks("Counter"))
    frames = [Frame(0, 0x120, bytes([1, 0, count, 0])) for count in (13, 14, 0, 0, 5, 15, 6)]
    taken = [bool(flow.take(frame)) for frame in (*frames, Frame(0, 0x120, b"\1\0"))]
    assert taken == [True, True, True, False, True, False, True, False]
    assert flow.check.dropped.total() == 3


@pytest.mark.parametrize(
    ("name", "bits", "key"),
    [
        ("AttitudeValid", 1, "valid_when = { AttitudeValid = 1 }"),
        ("SPEED_INVALID", 1, "valid_when = { SPEED_INVALID = 0 }"),
        ("AliveRollingCount", 2, 'counter = "AliveRollingCount"'),
        ("ESPMsgCntr", 4, 'counter = "ESPMsgCntr"'),
        ("CRC8", 8, 'checksum = { signal = "CRC8", kind = "..." }'),
        ("TripCounter", 16, None),
        ("CounterSteer", 12, None),
        ("Validation", 1, None),
        ("Control", 4, None),
    ],
)
def test_what_looks_like_a_check(name, bits, key):
    text = 'BO_ 1 M: 8 X\n SG_ S : 0|8@1+ (1,0) [0|0] "" X\n'
    text += f' SG_ {name} : 8|{bits}@1+ (1,0) [0|0] "" X'
    hints = Measurement(parse_dbc(text, Path("x.dbc")), "S").unused()
    assert [hint.as_key for hint in hints] == [key] * bool(key)


def estimate(folder, log, *options, status=0):
    arguments = "--dbc", CASES / "meter.dbc", "--column=flow=Meter.Flow", "--out", folder / "x.csv"
    said = cli("estimate", CASES / "flow.toml", log, *arguments, *options, status=status).stderr
    rows = [] if status else csv.DictReader((folder / "x.csv").read_text().splitlines())
    return [float(row["x"]) for row in rows], said


def test_a_log_with_a_flag_and_one_with_a_bad_frame(tmp_path):
    x, said = estimate(tmp_path, CASES / "not_valid.log", "--counter=Meter.Counter")
    assert min(x) < 10 and said.count("--valid-when Meter.FlowValid=1") == 1
    assert "--counter" not in said and "dropped" not in said
    x, said = estimate(tmp_path, CASES / "not_valid.log", "--valid-when", "Meter.FlowValid=1")
    assert set(x) == {20} and "3 of 9 samples of Meter.Flow are missing" in said
    x, said = estimate(tmp_path, CASES / "bad_crc.log", "--checksum=Meter.Crc=crc8_sae_j1850")
    assert set(x) == {20} and "1 frame of Meter was dropped, for a wrong checksum" in said
    spelled_out = "--checksum=Crc=crc8,polynomial=0x1D,initial=255,final_xor=255"
    assert estimate(tmp_path, CASES / "bad_crc.log", spelled_out)[0] == x
    said = estimate(tmp_path, CASES / "bad_crc.log", "--checksum=Crc=xor", status=2)[1]
    assert "9 frames of Meter were dropped" in said


def test_the_log_driver_follows_the_same_rules(said):
    def samples(log, **keys):
        table = {"driver": "log", "path": log, "dbc": "meter.dbc", "signal": "Flow"} | keys
        context = Context(network("tclab", rate_hz=10), CASES)
        source = make_source(table, context, "temp1", "a.toml")[0]
        return [None if math.isnan(v := source.sample(tick, 0)) else v for tick in range(12)]

    assert samples("frozen.log") == [20] * 12 and 'add counter = "Counter"' in said()
    assert "--counter" not in said()
    assert samples("frozen.log", counter="Counter") == [20] * 9 + [None] * 3
    assert samples("not_valid.log", valid_when={"FlowValid": True})[:7] == [20] * 3 + [None] * 3 + [
        20
    ]
    assert (
        samples("bad_crc.log", checksum={"signal": "Crc", "kind": "crc8_sae_j1850"})[:7] == [20] * 7
    )
