import json
import math
import re
from pathlib import Path

import cantools
import pytest
from cantools.database.can import Message, Signal
from cantools.database.conversion import BaseConversion
from hypothesis import given, settings
from hypothesis import strategies as st

from ebse_can.databases import Decoder, Measurement, load_database, parse_dbc
from ebse_can.errors import InputError
from ebse_can.watch.dump import Dumper, Filters
from ebse_can.watch.dump_shortcut import Shortcuts
from ebse_can.wire.frame import Frame
from tests.logs.support import DATA, J1939, PUMP, mutants
from tests.support import ROOT

BOTH = {"Flow": 20, "Pressure": 100}
PAGES = """BO_ 1 Cells: 4 ECU
 SG_ Page m : 0|4@1+ (1,0) [0|0] "" X
 SG_ Count : 4|4@1+ (1,0) [0|0] "" X
 SG_ Volts m0 : 8|16@1+ (0.5,0) [0|0] "V" X
 SG_ Heat m1 : 15|8@0- (1,0) [0|0] "" X
"""
NESTED = """BO_ 2 Reply: 8 ECU
 SG_ Service M : 0|8@1+ (1,0) [0|0] "" X
 SG_ Pid m1M : 8|8@1+ (1,0) [0|0] "" X
 SG_ Load m4 : 16|32@1- (1,0) [0|0] "" X
SG_MUL_VAL_ 2 Pid Service 1-1;
SG_MUL_VAL_ 2 Load Pid 4-6;
SIG_VALTYPE_ 2 Load : 1;
"""
SYM = """FormatVersion=5.0 // Do not edit this line!
Title="pump"

{ENUMS}
enum Modes(0="off", 1="on")

{SENDRECEIVE}

[Pump]
ID=100h
DLC=4
Var=Flow unsigned 0,16 /u:l/min /f:0.1
Var=Pressure unsigned 16,16 /u:bar /f:0.01
"""


def parsed(text):
    return parse_dbc(text, Path("x.dbc"))


def decoded(catalog, frame_id, data):
    return Decoder(catalog.message(frame_id, frame_id > 0x7FF)).decode(data)


def arxml():
    def element(tag, name, inside=""):
        return f"<{tag}><SHORT-NAME>{name}</SHORT-NAME>{inside}</{tag}>"

    def nested(tags, inside):
        for tag in reversed(tags.split()):
            inside = f"<{tag}>{inside}</{tag}>"
        return inside

    def to(tag, name):
        kind = {"FRAME": "CAN-FRAME", "PDU": "I-SIGNAL-I-PDU"}.get(tag, tag)
        return f'<{tag}-REF DEST="{kind}">/P/{name}</{tag}-REF>'

    trigger = element("CAN-FRAME-TRIGGERING", "T", to("FRAME", "Pump") + nested("IDENTIFIER", 256))
    channel = element("CAN-PHYSICAL-CHANNEL", "C", nested("FRAME-TRIGGERINGS", trigger))
    variants = nested("CAN-CLUSTER-VARIANTS CAN-CLUSTER-CONDITIONAL PHYSICAL-CHANNELS", channel)
    pdus = nested("PDU-TO-FRAME-MAPPINGS", element("PDU-TO-FRAME-MAPPING", "M", to("PDU", "Pdu")))
    place = to("I-SIGNAL", "Flow") + nested("START-POSITION", 0)
    signals = nested("I-SIGNAL-TO-PDU-MAPPINGS", element("I-SIGNAL-TO-I-PDU-MAPPING", "S", place))
    elements = (
        element("CAN-CLUSTER", "Bus", variants)
        + element("CAN-FRAME", "Pump", nested("FRAME-LENGTH", 4) + pdus)
        + element("I-SIGNAL-I-PDU", "Pdu", nested("LENGTH", 4) + signals)
        + element("I-SIGNAL", "Flow", nested("LENGTH", 16))
    )
    package = nested("AR-PACKAGES", element("AR-PACKAGE", "P", nested("ELEMENTS", elements)))
    return f'<AUTOSAR xmlns="http://autosar.org/schema/r4.0">{package}</AUTOSAR>'


@pytest.mark.parametrize(("text", "values"), [(SYM, BOTH), (arxml(), {"Flow": 200})], ids="sa")
def test_other_formats_are_known_by_their_content(file, text, values):
    assert decoded(load_database(file("x.txt", text.encode("utf-16"))), 256, DATA) == (values, "")
    with pytest.raises(InputError, match=r"x\.txt: not a valid (SYM|ARXML) file: .*line"):
        load_database(file("x.txt", text[:-30] + "\n==<"))


@pytest.mark.parametrize(
    "bad",
    [
        'CM_ "no semicolon"',
        'CM_ SG_ 256 Flow "a 5" pipe";',
        'CM_ 256 "no keyword";',
        'VAL_ 256 Flow 0 "off 1 "on";',
        'VAL_ 256 Nothing 0 "off";',
        'VAL_ 256 Flow zero "off";',
        'BA_ "VFrameFormat" BO_ 256 99;',
        "SIG_VALTYPE_ 999 Flow : 1;",
        'BO_ x Bad: 1 ECU\n SG_ Stray : 0|8@1+ (1,0) [0|0] "" X',
        'B0_ 5 Bad: 1 ECU\n SG_ Stray : 0|8@1+ (1,0) [0|0] "" X',
        ' SG_ Bad : 0|8@1+ (1,0 [0|0] "" X',
        ' SG_ Empty : 0|0@1+ (1,0) [0|0] "" X',
        ' SG_ Huge : 0|999999999@1+ (1,0) [0|0] "" X',
        ' SG_ Orphan m1 : 0|8@1+ (1,0) [0|0] "" X',
        "<<<<<<< HEAD",
    ],
)
def test_a_bad_entry_costs_itself_and_a_warning(said, bad):
    catalog = parsed(PUMP.replace("\nVAL_", f"{bad}\n{PAGES}VAL_"))
    assert decoded(catalog, 256, DATA) == (BOTH, "")
    assert catalog.signal("Flow")[1].choices == {65535: "SNA"}
    assert len(catalog.message(1, False).signals) == 4
    assert said().count("x.dbc: ") == said().count("x.dbc: line 12") == 1


@pytest.mark.parametrize(
    "text",
    [
        PUMP.replace("(0.1,0)", "( .1 , 0 )").replace(" Vector__XXX", ""),
        PUMP.replace("Vector__XXX", "1A 2B").replace("4 ECU", "4"),
        PUMP.replace(" (0.1,0) ", "\n  (0.1,0)\n  ").replace("Vector__XXX", "A,\n B"),
        PUMP.replace("NS_ :", "NS_ :\n\tNS_DESC_\n\tCM_\n\tBA_\n\tVAL_\n\tSG_MUL_VAL_\n"),
        PUMP + 'CM_ "see \\"this\\";\tor\nBO_ 256 Other: 1 ECU\n"; CM_ BO_ 256 "C:\\";\n// end',
        PUMP + 'BO_ 3221225472 VECTOR__INDEPENDENT_SIG_MSG: 0 X\n SG_ A : 0|8@1+ (1,0) [0|0] "" X',
    ],
)
def test_harmless_forms_get_no_warning(said, text):
    catalog = parsed(text)
    assert (len(catalog.messages), decoded(catalog, 256, DATA), said()) == (1, (BOTH, ""), "")


def test_our_own_databases_read_as_cantools_has_them():
    path = ROOT / "dbc/two_tanks.dbc"
    pairs = zip(
        load_database(path).messages, cantools.database.load_file(path).messages, strict=True
    )
    for ours, theirs in pairs:
        assert (ours.name, ours.frame_id, ours.senders) == (
            theirs.name,
            theirs.frame_id,
            theirs.senders,
        )
        data = bytes(range(ours.length))
        assert Decoder(ours).decode(data)[0] == theirs.decode(data, decode_choices=False)


def test_multiplexers_bare_nested_and_unknown():
    catalog = parsed(PAGES + NESTED)
    assert decoded(catalog, 1, b"\x20\x05\0\0") == ({"Page": 0, "Count": 2, "Volts": 2.5}, "")
    assert decoded(catalog, 1, b"\x21\xff\0\0") == ({"Page": 1, "Count": 2, "Heat": -1}, "")
    unknown = "unknown multiplexer value: Page is 7"
    assert decoded(catalog, 1, b"\x27\xff\0\0") == ({"Page": 7, "Count": 2}, unknown)
    load = Measurement(catalog, "Load")
    assert load.take(Frame(0, 2, b"\1\5\0\0\xc0\x3f\0\0")).value == 1.5
    assert load.take(Frame(0, 2, b"\1\5\0\0\xc0\x7f\0\0")).missing == "not available"
    assert load.take(Frame(0, 2, b"\2\5\0\0\xc0\x3f\0\0")) is None


def test_a_container_gives_the_signals_of_what_it_holds():
    inner = Message(5, "Inner", 1, [Signal("Level", 0, 8)], header_id=7)
    container = Message(5, "Box", 12, [], contained_messages=[inner])
    assert Decoder(container).decode(b"\0\0\x09\1\xff\0\0\7\1\x2a") == ({"Level": 42}, "")


@st.composite
def signals(draw):
    length, big = draw(st.integers(1, 64)), draw(st.booleans())
    first = draw(st.integers(0, 64 - length))
    conversion = BaseConversion.factory(
        draw(st.sampled_from([1, 0.1, -2])), draw(st.integers(-9, 9))
    )
    start, order = (first ^ 7, "big_endian") if big else (first, "little_endian")
    return start, length, order, draw(st.booleans()), None, None, conversion


@given(
    st.lists(signals(), min_size=1, max_size=4),
    st.binary(min_size=8, max_size=8),
    st.integers(0, 8),
)
def test_each_signal_is_as_cantools_reads_it_alone(layouts, data, length):
    every, expected = [Signal(f"s{i}", *each) for i, each in enumerate(layouts)], {}
    for signal in every:
        expected |= Message(1, "M", 8, [signal]).decode(data[:length], allow_truncated=True)
    assert Decoder(Message(1, "M", 8, every, strict=False)).decode(data[:length])[0] == expected


@pytest.mark.parametrize(
    ("layout", "label", "raw", "missing"),
    [
        ("8@1+ (1,-40) [-40|200]", "", 240, False),
        ("8@1+ (1,-40) [-40|200]", "", 241, True),
        ("8@1+ (0.3921569,0) [0|100]", "", 255, False),  # rounded in the file
        ("8@1- (1,0) [-10|10]", "", 200, True),
        ("8@1+ (1,0) [0|1]", "", 2, True),
        ("8@1+ (0.004,0) [0|1]", "", 255, True),
        ("16@1+ (0.01,0) [0|1]", "", 5000, False),  # an editor's default
        ("10@1+ (0.25,-125) [0|65535]", "", 0, False),  # raw, and so not below 0
        ("8@1- (0.5,0) [0|255]", "", 200, False),
        *(
            ("8@1+ (0.5,0) [0|0]", label, 9, True)
            for label in ("N/A", "NotAvailable", "SPEED_SNA", "Fehler", "Init", "nicht verfügbar")
        ),
        *(
            ("8@1+ (0.5,0) [0|0]", label, 9, False)
            for label in ("Standstill", "No Error", "Default", "Available", "kein_Fehler")
        ),
        ("2@1+ (1,0) [0|3]", "Fault", 2, False),  # a state
        ("2@1+ (1,0) [0|3]", "Not available", 3, True),
        ("1@1+ (1,0) [0|1]", "Invalid", 1, False),
    ],
)
def test_what_counts_as_missing(layout, label, raw, missing):
    text = f'BO_ 1 M: 2 X\n SG_ S : 0|{layout} "" X\n' + f'VAL_ 1 S {raw} "{label}";' * bool(label)
    sample = Measurement(parsed(text), "S").take(Frame(0, 1, raw.to_bytes(2, "little")))
    assert bool(sample.missing) == math.isnan(sample.value) == missing


def j1939(*messages):
    text = "".join(
        f'BO_ {frame_id | 1 << 31} {name}: 8 X\n SG_ S : 0|{bits}@1+ (1,0) [0|0] "" X\n'
        for name, frame_id, bits in messages
    )
    return parsed(text + 'BA_DEF_ "ProtocolType" STRING;\nBA_ "ProtocolType" "J1939";')


@pytest.mark.parametrize(
    ("bits", "last"),
    [(2, 1), (4, 10), (8, 250), (10, 0x3FA), (12, 0xFAF), (16, 0xFAFF), (32, 0xFAFFFFFF)],
)
def test_j1939_reserves_the_top_codes(bits, last):
    take = Measurement(j1939(("M", 0x18FEF1FE, bits)), "S").take
    good, bad = (Frame(0, 0x0CFEF117, raw.to_bytes(8, "little"), True) for raw in (last, last + 1))
    assert take(good) == (last, None, 0x17)
    assert take(bad).missing == "not available"


@pytest.mark.parametrize(
    ("protocol", "frame_id"), [("NMEA2000", 0x09FF0023), ("J1939", 0x09F10D23)]
)
@pytest.mark.parametrize(
    ("layout", "last"),
    [("16@1-", 0x7FFC), ("16@1+", 0xFFFC), ("8@1+", 252), ("4@1+", 13), ("2@1+", 2)],
)
def test_nmea_2000_reserves_other_codes(protocol, frame_id, layout, last):
    text = f'BO_ {frame_id | 1 << 31} M: 8 X\n SG_ S : 0|{layout} (1,0) [0|0] "" X\n'
    catalog = parsed(text + f'BA_DEF_ "ProtocolType" STRING;\nBA_ "ProtocolType" "{protocol}";')

    def take(raw):
        frame = Frame(0, frame_id, raw.to_bytes(8, "little", signed=True), True)
        return Measurement(catalog, "S").take(frame)

    assert take(last).value == last and take(last + 1).missing
    assert take(-1).value == -1 if "-" in layout else take(-1).missing


def test_j1939_addresses_choose_among_messages_with_one_pgn():
    catalog = j1939(("Torque", 0x0C00FEFE, 8), ("Mine", 0x18FF0001, 8), ("Yours", 0x18FF0002, 16))
    ids = 0x18000F03, 0x0D000F03, 0x0CFF0002, 0x18FF0003, 0x18FF0101
    found = [getattr(catalog.message(each, True), "name", None) for each in ids]
    assert found == ["Torque", None, "Yours", None, None]
    assert catalog.message(0x003, False) is None
    (line,) = Dumper(catalog, Filters([], [], []), "json").lines([Frame(0, ids[0], bytes(8), True)])
    assert [json.loads(line)[key] for key in ("pgn", "destination_address")] == [0, 0x0F]


@pytest.mark.parametrize("style", ["text", "json"])
@settings(max_examples=15)
@given(st.lists(st.binary(min_size=3, max_size=5) | st.just(b"\xff\xff\0\0"), max_size=20))
def test_the_shortcut_changes_no_line(style, payloads):
    catalog = parsed(PUMP.replace('16@1+ (0.01,0) [0|400] "bar"', '9@0- (0.3,1) [0|0] "%\t"'))
    frames = [Frame(1, 256, data) for data in payloads]
    quick = Dumper(catalog, Filters([], [], []), style).lines(frames)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Shortcuts, "of", lambda *_: None)
        assert Dumper(catalog, Filters([], [], []), style).lines(frames) == quick


JUNK = st.sampled_from(
    ["", "\n", '"', ";", "9" * 400, "1e999", "²", "٣", " M ", "\\", "\0"]
) | st.text("019mM_|@+-:., ", max_size=3)


@settings(max_examples=60)
@given(mutants(J1939 + PUMP[PUMP.index("BO_") :] + PAGES + NESTED, JUNK), st.binary(max_size=8))
def test_a_damaged_dbc_still_shows_every_frame(text, data):
    catalog = parsed(text)
    frames = [Frame(0, each, data, extended) for each, extended in catalog.ids.values()]
    for line in Dumper(catalog, Filters([], [], []), "json").lines(frames):
        assert json.loads(line, parse_constant=pytest.fail)["name"] in catalog.ids


def test_no_pattern_repeats_a_group_possessively():
    """Debian 12's Python gets that wrong, and then could not read an ordinary DBC."""
    sources = list((ROOT / "ebse_can").rglob("*.py"))
    assert sources
    assert not [path for path in sources if re.search(r"\)[*+?]\+", path.read_text())]
