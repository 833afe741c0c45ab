import gc
import gzip
import random
import struct
import sys
from itertools import accumulate

import can
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ebse_can.errors import InputError
from ebse_can.logs import candump_line, read_log
from ebse_can.wire.frame import FD_LENGTHS, Frame
from tests.logs.support import CASES, DATA, mutants

PLAIN = Frame(0, 0x100, DATA)
LONG = Frame(0, 0x18F00401, DATA, extended=True)
FD = Frame(0, 0x100, DATA * 3, fd=True)
REMOTE = Frame(0, 0x100, b"", remote=True)
ERROR = Frame(0, 0, b"", error=True)
BYTES = "C8 00 10 27"
ASC = "date Tue Mar 3 09:15:00.000 am 2026\nbase hex  timestamps absolute\n"
TRC_1 = ";$FILEVERSION=1.1\n;$STARTTIME=46084.385\n"
TRC_20 = ";$FILEVERSION=2.0\n;$STARTTIME=46084.385\n;$COLUMNS=N,O,T,I,d,l,D\n"
TRC_21 = ";$FILEVERSION=2.1\n;$COLUMNS=N,O,T,B,I,d,R,L,D\n"
TRC_30 = ";$FILEVERSION=3.0\n;$COLUMNS=N,O,T,B,I,d,R,V,S,A,r,s,L,D\n"
CSV = "timestamp,arbitration_id,extended,remote,error,dlc,data\n"
FORMS = [
    ("(1.5) can0 100#C8001027 R", PLAIN),
    ("(1.5) can0 100#C8.00.10.27", PLAIN),
    ("(2026-03-03 09:15:00.100000) can0 18F00401#C8001027", LONG),
    ("(1.5) can0 100##1" + DATA.hex() * 3, FD),
    ("(1.5) can0 100#R4", REMOTE),
    ("\0\0\0(1.5) can0 100#C8001027\n\x1a", PLAIN),
    ("  can0  100   [4]  11001000 00000000 00010000 00100111", PLAIN),
    (f"  can0  100   [4]  {BYTES}               '...''", PLAIN),
    ("  can0  100   [4]  27`10`00`C8", PLAIN),
    (f"  can0  RX - -  18F00401   [4]  {BYTES}", LONG),
    (f" (1.5)  \x1b[1m\x1b[31mcan0\x1b[0m  100  [12]  {BYTES} {BYTES} {BYTES}", FD),
    ("  can0  100   [4]  remote request", REMOTE),
    (
        "  can0  20000044   [2]  00 04   ERRORFRAME\n\tcontroller-problem{rx-overflow}\n\tbus-off",
        Frame(0, 0x44, b"\0\4", error=True),
    ),
    (f"{ASC} 0.1 1 18F00401x Tx d 4 {BYTES}  Length = 1 BitCount = 2 ID = 418382849x", LONG),
    (f"{ASC} 0.1 1 EEC1 Rx d 4 {BYTES}  Length = 1 BitCount = 2 ID = 418382849x", LONG),
    (f"{ASC} 0.1 1 100 TxRq d 4 {BYTES}\n 0.2 1 100 Tx d 4 {BYTES}", PLAIN),
    (f"{ASC} 0.1 1 Statistic: D 0 R 0\n 0.1 L1 2a Rx 1 00\n 0.2 1 100 Rx r", REMOTE),
    (f"{ASC} 0.1 CANFD 1 Rx 100 Pump 1 0 9 12 {BYTES} {BYTES} {BYTES} 1 2 3000 0", FD),
    (f"{ASC} 0.1 CANFD 1 Rx 100 0 0 4 4 {BYTES} 1 2 200000 0", PLAIN),
    (f"{ASC} 0.1 CANFD 1 Rx 100 0 0 0 0 1 2 1000 0", Frame(0, 0x100, b"", fd=True)),
    (f"{ASC} 0.1 2 ErrorFrame Flags = 0x2 Code = 0x1 ID = 64", ERROR),
    (f"   0.1 1 100 Rx d 4 {BYTES}", PLAIN),
    (f";old\n 1) 100 0100 4 {BYTES}", PLAIN),
    (f"{TRC_1} 1) 100.0 Rx 18F00401 4 {BYTES}", LONG),
    (f"{TRC_1} 1) 100.0 Rx 0100 4 RTR", REMOTE),
    (f"{TRC_1} 1) 100.0 Error 0004 4 00 19 08 00", Frame(0, 0, b"\0\x19\x08\0", error=True)),
    (
        f"{TRC_1} 1) 1.0 Warng FFFFFFFF 4 00 00 00 10 BUSOFF",
        Frame(0, 0x40, b"\0\0\0\x10", error=True),
    ),
    (f";$FILEVERSION=1.3\n 1) 100.0 2 Rx 0100 - 4 {BYTES}", PLAIN),
    (f"{TRC_20} 1 100.0 FB 0100 Rx 12 {BYTES} {BYTES} {BYTES}", FD),
    (f"{TRC_20} 1 100.0 ER Rx 04 00 02 00 00", Frame(0, 0, b"\4\0\2\0\0", error=True)),
    (f"{TRC_21} 1 100.0 EV 1 a note\n 2 100.0 FD 1 0100 Rx - 9 {BYTES} {BYTES} {BYTES}", FD),
    (f"{TRC_21} 1 100.0 DT 1 18F00401 Rx 03 4 {BYTES}", LONG),
    (f"{TRC_21} 1 100.0 DT 1 18F00401 Rx FF 4 {BYTES}", LONG),
    (f";$FILEVERSION=1.3\n 1) 100.0 2 Rx 18F00401 03 4 {BYTES}", LONG),
    (f"{TRC_21} 1 100.0 RR 1 0100 Rx - 4", REMOTE),
    (f"{TRC_21} 1 100.0 ER 1 - Rx - 5 04 00 02 00 00", Frame(0, 0, b"\4\0\2\0\0", error=True)),
    (f"{TRC_30} 1 100.0 DT 1 100 Rx - - - - - - 4 {BYTES}", PLAIN),
    (f"{CSV}1.5,0x18f00401,1,0,0,4,yAAQJw==", LONG),
    (CSV.replace(",", ";") + '1,5;0x100;FALSE;0;0;4;"yAAQJw=="\n;;;;;;', PLAIN),
]


def content(frames):
    return [frame._replace(time_s=0, channel="") for frame in frames]


def times(path, **options):
    frames = list(read_log(path, **options))
    return [round(frame.time_s - frames[0].time_s, 6) for frame in frames]


def written(path, frames):
    with can.Logger(path) as logger:
        for i, frame in enumerate(frames):
            kind = {"is_error_frame": frame.error, "is_remote_frame": frame.remote}
            kind |= {"is_extended_id": frame.extended, "is_fd": frame.fd}
            logger(can.Message(1.7e9 + i, frame.id, data=frame.data, channel=i % 2, **kind))
    return path


@pytest.mark.parametrize(("text", "frame"), FORMS)
def test_each_form_of_line_is_known_without_a_suffix(file, said, text, frame):
    assert content(read_log(file("trace", text))) == [frame]
    assert not said()


@pytest.mark.parametrize(
    ("suffix", "channels"),
    [
        (".asc", "12"),
        (".blf", "12"),
        (".mf4", "01"),
        (".csv", ["", ""]),
        (".log", ["can0", "can1"]),
    ],
)
def test_what_python_can_writes_plain_or_packed(tmp_path, file, suffix, channels):
    frames = [PLAIN, LONG, FD, REMOTE]
    path = written(tmp_path / f"x{suffix}", frames)
    for each in (path, file("x.gz", gzip.compress(path.read_bytes()))):
        assert content(read_log(each)) == frames
        assert times(each) == [0, 1, 2, 3]
        assert [frame.channel for frame in read_log(each)][:2] == list(channels)


@pytest.mark.parametrize("suffix", [".blf", ".mf4", ".csv"])
def test_the_id_of_a_broken_frame_is_no_error_class(tmp_path, suffix):
    path = written(tmp_path / f"x{suffix}", [ERROR._replace(id=0x40)])
    assert [(frame.error, frame.id) for frame in read_log(path)] == [(True, 0)]


def blf_object(kind, body):
    return struct.pack("<4sHHLLLHHQ", b"LOBJ", 32, 1, 32 + len(body), kind, 2, 0, 0, 10**9) + body


def blf_file(*contents):
    head = struct.pack("<4sL", b"LOGG", 144).ljust(144, b"\0")
    return head + b"".join(
        struct.pack("<4sHHLLH6xL4x", b"LOBJ", 16, 1, 32 + len(each), 10, 0, len(each))
        + each
        + bytes(len(each) % 4)
        for each in contents
    )


BLF_OBJECTS = (
    blf_object(1, struct.pack("<HBBL8s", 1, 0, 4, 0x100, DATA))
    + blf_object(65, b"some text\0\0\0")
    + blf_object(2, struct.pack("<HH4x", 2, 0))
    + blf_object(104, b"\3\x08" + bytes(42))
)


def test_blf_error_frames_of_every_kind_wherever_a_container_ends(file, said):
    for cut in range(0, len(BLF_OBJECTS), 7):
        frames = list(read_log(file("x.blf", blf_file(BLF_OBJECTS[:cut], BLF_OBJECTS[cut:]))))
        assert content(frames) == [PLAIN, ERROR, ERROR]
        assert [(frame.time_s, frame.channel) for frame in frames] == [(1, "1"), (1, "2"), (1, "3")]
    assert not said()


def test_damage_costs_only_the_rest(file, said):
    endless = struct.pack("<4sHHLL", b"LOBJ", 32, 1, 0, 1) + bytes(32)
    assert len(list(read_log(file("a.blf", blf_file(BLF_OBJECTS + endless))))) == 3
    assert len(list(read_log(file("b.blf", blf_file(BLF_OBJECTS)[:-9])))) == 2
    packed = gzip.compress(b"".join(b"(%d.0) can0 100#00\n" % i for i in range(1, 9000)))
    assert 1000 < len(list(read_log(file("c.gz", packed[: len(packed) // 2])))) < 8999
    assert said().count("The rest is skipped") == 3


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_mf4_with_no_ide_channel(tmp_path):
    """Bit 31 of the ID then marks 29 bits."""
    path = written(tmp_path / "x.mf4", [PLAIN, LONG, LONG._replace(id=1 << 31 | 5)])
    path.write_bytes(path.read_bytes().replace(b"CAN_DataFrame.IDE", b"CAN_DataFrame.XYZ"))
    found = [(frame.id, frame.extended) for frame in read_log(path)]
    assert found == [(0x100, False), (LONG.id, True), (5, True)]


def test_a_can_xl_line_of_an_asc_log_is_named(file, said):
    text = "base hex\n0.1 CANXL 1 Rx XLFF 984438 4656 346 e0 00 1 1 1f96 01 02\n"
    text += f"0.2 1 100 Rx d 4 {BYTES}\n"
    assert [frame.id for frame in read_log(file("x.asc", text))] == [0x100]
    assert "line 2 is a CAN XL frame" in said()


def test_mf4_that_cannot_be_read(tmp_path, file, capfd, monkeypatch):
    whole = written(tmp_path / "x.mf4", [PLAIN]).read_bytes()
    for damaged in (whole[:100], whole[: len(whole) // 2], b"text"):
        with pytest.raises(InputError, match=r"y\.mf4: not a readable bus log"):
            list(read_log(file("y.mf4", damaged)))
    with pytest.raises(InputError, match="holds no CAN frames"):
        list(read_log(written(tmp_path / "z.mf4", [])))
    gc.collect()
    assert capfd.readouterr() == ("", "")
    monkeypatch.setitem(sys.modules, "asammdf", None)
    monkeypatch.setattr("ebse_can.logs.mf4.allow_asammdf", lambda: None)
    with pytest.raises(InputError, match=r"pip install '\.\[mf4\]'"):
        list(read_log(tmp_path / "x.mf4"))


def test_a_name_without_a_database_costs_only_its_line(said):
    assert times(CASES / "names.asc") == [0, 0.2]
    assert "line 5 names a message, 'Pump'" in said()


@pytest.mark.parametrize(
    "text",
    [
        f"{ASC} 0.1 1 100 Rx d 4 {BYTES}\n 0.2 1 100 Rx d 4 C8 00 10 2",
        f"{TRC_1} 1) 100.0 Rx 0100 4 {BYTES}\n 2) 200.0 Rx 0100 4 C8 00",
        f"{TRC_30} 1 1.0 DT 1 100 Rx - - - - - - 4 {BYTES}\n 2 2.0 XL 1 100 Rx - 0 3 4 0 0 0 11",
        f"\n\n can0 100 [4] {BYTES}\n can0 100 [4] C8 00",
        f"{CSV}1.5,0x100,0,0,0,4,yAAQJw==\n\n1.6,0x100,0,0,0,4,yAAQ",
    ],
)
def test_a_line_that_cannot_be_used_is_named(file, said, text):
    assert content(read_log(file("trace", text))) == [PLAIN]
    assert ": line 4 " in said()


def screen(stamps):
    return "".join(f" ({stamp:010.6f})  can0  100   [4]  {BYTES}\n" for stamp in stamps)


@pytest.mark.parametrize("seed", range(5))
def test_candumps_gaps_are_told_from_its_clock(file, said, seed):
    rng = random.Random(seed)
    gaps = [0, *(rng.choice([0.00025, 0.00026, 0.01, 0.1]) for _ in range(rng.randint(30, 300)))]
    clock = [round(each, 6) for each in accumulate(gaps)]
    assert times(file("tz.log", screen(clock))) == clock
    assert not said()
    assert times(file("td.log", screen(gaps))) == clock


def test_where_the_stamps_cannot_tell_it_says_so(file, said):
    path = file("x.log", screen([0, 0.1, 0.2, 0.3]))
    assert times(path, times="relative") == [0, 0.1, 0.3, 0.6]
    assert times(CASES / "delta.log", times="absolute") == [0, 0.1, 0.1, 0.1, 0.1]
    reordered = "".join(f"({t}) can0 100#00\n" for t in (0.0, 0.1, 0.3, 0.2, 0.4))
    assert times(file("y.log", reordered)) == [0, 0.1, 0.3, 0.2, 0.4]
    assert not said()
    assert times(path) == [0, 0.1, 0.2, 0.3]
    assert "--log-times relative" in said()


def test_relative_asc_stamps_count_from_any_event(file, said):
    head, frame = ASC.replace("absolute", "relative"), f"1 100 Rx d 4 {BYTES}\n"
    events = f"0.1 {frame}0.2 1 Statistic: D 0\n0.3 1 Nobody Rx d 0\n0.1 {frame}"
    assert times(file("x.asc", head + events)) == [0, 0.6]
    mislabelled = file("y.asc", head + "".join(f"{i}.0 {frame}" for i in range(12)))
    assert times(mislabelled, times="absolute") == list(range(12))
    assert times(mislabelled)[-1] == 66
    assert said().count("--log-times absolute") == 1


def test_a_later_date_counts_only_if_the_times_start_again(file):
    def block(clock, stamp):
        return f"Begin Triggerblock Di Okt 6 {clock} 2026\n{stamp} 1 100 Rx r\nEnd TriggerBlock\n"

    text = block("11:59:58 am", 1.0) + block("12:00:01 pm", 3.0) + block("12:00:08", 0.5)
    assert times(file("x.asc", ASC + text)) == [0, 2, 9.5]


@st.composite
def any_frame(draw):
    extended, size = draw(st.booleans()), draw(st.sampled_from(FD_LENGTHS))
    frame_id = draw(st.integers(0, 0x1FFFFFFF if extended else 0x7FF))
    data, channel = draw(st.binary(min_size=size, max_size=size)), draw(st.sampled_from(["a", "2"]))
    time_s = draw(st.integers(100, 2 * 10**9)) + 0.25
    return Frame(time_s, frame_id, data, extended, size > 8 or draw(st.booleans()), channel=channel)


fuzzing = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)


@settings(fuzzing, max_examples=30)
@given(st.lists(any_frame(), max_size=5))
def test_what_we_write_reads_back(file, frames):
    text = "".join(candump_line(frame, frame.channel) for frame in frames)
    assert list(read_log(file("x.log", text))) == frames


def read_or_refuse(path):
    try:
        frames = list(read_log(path))
    except InputError as error:
        assert str(error).startswith(str(path))
        return
    for frame in frames:
        assert 0 <= frame.id < 2**29
        assert abs(frame.time_s) < 1e15
        assert len(frame.data) <= 1785


JUNK = st.sampled_from(["", " ", "\n", "-", "9" * 30, "nan", "1e999", "²", '"', "\0"]) | st.text(
    "019AFx#()[];,.:=- ", max_size=4
)


@pytest.mark.parametrize("start", [("(", " ", "\0"), "date", ";", "timestamp"], ids=lambda s: s[0])
@fuzzing
@given(data=st.data())
def test_damaged_text_is_read_or_refused(file, start, data):
    text = "\n".join(text for text, _ in FORMS if text.startswith(start))
    read_or_refuse(file("trace", data.draw(mutants(text, JUNK))))


@fuzzing
@given(mutants(blf_file(BLF_OBJECTS[:70], BLF_OBJECTS[70:]), st.binary(max_size=6)))
def test_damaged_blf_is_read_or_refused(file, damaged):
    read_or_refuse(file("x.blf", damaged))
