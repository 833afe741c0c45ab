"""What a `can` actuator puts in its frames, and what its port costs."""

import contextlib
import os
import threading

import can
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ebse_can.databases import Decoder, load_database
from ebse_can.databases.encoder import encode
from ebse_can.drivers.base import Context
from ebse_can.drivers.registry import make_actuator, make_source
from tests.devices.bench import MockPort
from tests.devices.mocks import BODY_DBC, ODRIVE_DBC
from tests.support import network

PROTOCOL = 'BA_DEF_ "ProtocolType" STRING;\nBA_ "ProtocolType" "{}";\n'
TSC1 = f"""BO_ {0x8C00FEFE} TSC1: 8 X
 SG_ Mode : 0|2@1+ (1,0) [0|3] "" X
 SG_ Speed : 8|16@1+ (0.125,0) [0|0] "rpm" X
 SG_ Torque : 24|8@1+ (1,-125) [-125|125] "%" X
 SG_ Count : 56|4@1+ (1,0) [0|15] "" X
 SG_ Sum : 60|4@1+ (1,0) [0|15] "" X
BA_DEF_ SG_ "GenSigStartValue" INT 0 65535;
BA_DEF_DEF_ "GenSigStartValue" 0;
""" + PROTOCOL.format("J1939")


@pytest.fixture
def sent(tmp_path):
    def send(dbc, *values, **keys):
        (tmp_path / "x.dbc").write_text(dbc)
        port = MockPort([], int)
        context = Context(network("tclab"), tmp_path, {("port", port.channel.identity): port})
        table = {"driver": "can", "channel": "can0", "dbc": "x.dbc"} | keys
        actuator, _ = make_actuator(table, context, "heater1", "a.toml")
        for value in values:
            actuator.write(value)
        return [frame for _, frame in port.sent]

    return send


def test_j1939_fills_in_not_available_and_never_sends_from_the_null_address(sent, said):
    first, most = sent(TSC1, 1500, 1e6, signal="Speed", others={"Mode": 1})
    assert (first.arbitration_id, first.data.hex()) == (0x0C00FFF9, "fde02effffffffff")
    assert most.data[1:3].hex() == "fffa"  # and not a reserved code
    assert "Set source_address" in said() and "Set destination_address" in said()
    keys = {"source_address": 0x27, "destination_address": 0, "counter": "Count"}
    frames = sent(
        TSC1, *[1500] * 9, signal="Speed", checksum={"signal": "Sum", "kind": "j1939_tsc1"}, **keys
    )
    assert {frame.arbitration_id for frame in frames} == {0x0C000027}
    assert [frame.data[7] & 15 for frame in frames] == [*range(8), 0]


def test_nmea_2000_has_its_own_not_available(sent):
    dbc = f'BO_ {0x89F10D23} Rudder: 8 X\n SG_ Order : 16|16@1- (0.0001,0) [0|0] "" X\n'
    dbc += ' SG_ Position : 32|16@1- (0.0001,0) [0|0] "" X\n' + PROTOCOL.format("NMEA2000")
    assert sent(dbc, -0.0002, signal="Order")[0].data.hex() == "fffffeffff7fffff"


FD = """BO_ 1 M: 3 X
 SG_ A : 0|8@1+ (1,0) [0|0] "" X
 SG_ B : 8|8@1+ (2,0) [0|0] "" X
 SG_ C : 16|8@1+ (1,0) [0|0] "" X
BA_DEF_ SG_ "GenSigStartValue" INT 0 255;
BA_DEF_ BO_ "VFrameFormat" ENUM "StandardCAN","StandardCAN_FD";
BA_DEF_ BO_ "CANFD_BRS" ENUM "0","1";
BA_DEF_DEF_ "GenSigStartValue" 7;
BA_DEF_DEF_ "VFrameFormat" "StandardCAN";
BA_DEF_DEF_ "CANFD_BRS" "1";
BA_ "GenSigStartValue" SG_ 1 C 0;
"""


@pytest.mark.parametrize(
    ("more", "fd", "switched"),
    [
        ("", False, False),
        ('BA_ "VFrameFormat" BO_ 1 1;', True, True),
        ('BA_ "VFrameFormat" BO_ 1 1;\nBA_ "CANFD_BRS" BO_ 1 0;', True, False),
    ],
)
def test_a_dbcs_defaults_count(sent, more, fd, switched):
    (frame,) = sent(FD + more, 1, signal="A")
    assert (frame.data.hex(), frame.is_fd, frame.bitrate_switch) == ("010700", fd, switched)


def test_only_the_signals_of_the_page_are_put_in(sent):
    dbc = 'BO_ 1 M: 2 X\n SG_ P M : 0|8@1+ (1,0) [0|0] "" X\n SG_ A m1 : 8|4@1+ (1,0) [0|0] "" X\n'
    dbc += ' SG_ B m2 : 8|8@1+ (1,0) [0|0] "" X\nBA_DEF_ SG_ "GenSigStartValue" INT 0 255;\n'
    assert sent(dbc + 'BA_DEF_DEF_ "GenSigStartValue" 255;', 3, signal="A")[0].data == b"\1\3"


def test_frames_decode_as_they_were_made(tmp_path):
    (tmp_path / "x.dbc").write_text(BODY_DBC)
    (message,) = load_database(tmp_path / "x.dbc").messages

    @given(st.integers(-32768, 32767), st.integers(-32768, 32767), st.integers(0, 15))
    def check(left, right, count):
        raw = {"TORQUE_L": left, "TORQUE_R": right, "COUNTER": count, "ENABLE": 1, "CHECKSUM": 9}
        assert encode(message, raw) == message.encode(raw, scaling=False, strict=False)
        assert Decoder(message).decode(encode(message, raw))[0] == raw

    check()


def test_all_signals_on_a_bus_share_one_socket_and_one_thread(folder, local_bus, monkeypatch):
    (folder / "x.dbc").write_text(ODRIVE_DBC)
    opened, real = [], can.BusABC.__init__
    monkeypatch.setattr(can.BusABC, "__init__", lambda *a, **k: opened.append(1) or real(*a, **k))
    table, before = (
        {"driver": "can", "channel": local_bus, "dbc": "x.dbc"},
        set(threading.enumerate()),
    )
    descriptors = len(os.listdir("/proc/self/fd"))
    with contextlib.closing(Context(network("tclab"), folder)) as context:
        for signal in ("Axis_State", "Axis_Error", "Pos_Estimate"):
            make_source(table | {"signal": signal, "remote": True}, context, signal, "a.toml")
        watched = {"signal": "Input_Torque", "ready_when": {"Axis_State": 8}}
        make_actuator(table | watched, context, "heater1", "a.toml")[0].write(0)
        (thread,) = set(threading.enumerate()) - before
        assert len(opened) == 1 and len(context.before_tick) == 2
    assert not thread.is_alive() and len(os.listdir("/proc/self/fd")) <= descriptors
