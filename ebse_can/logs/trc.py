"""PEAK's TRC logs, versions 1.0 to 3.0."""

import re
from datetime import UTC, datetime, timedelta

from ebse_can.logs.lines import LineError, identifier, seconds
from ebse_can.wire.frame import FD_LENGTHS, Frame

MARK = re.compile(
    r"\s*(?:;\s*\$(?:FILEVERSION|STARTTIME|COLUMNS)|\d+\)\s+[\d.,]+\s+\w+\s+\w+\s)", re.IGNORECASE
)
_DAY_ZERO = datetime(1899, 12, 30, tzinfo=UTC)
# N number, O offset in ms, T type, B bus, I ID, d direction, l length, L length code, D data.
_USUAL_COLUMNS = {"2.0": "NOTIdlD", "2.1": "NOTBIdLD", "3.0": "NOTBIdLD"}
_VERSION_1_TYPES = {"rx": "DT", "tx": "DT", "error": "ER", "warng": "ST"}
_NO_FRAMES = frozenset({"er", "st", "ec", "ev", "error", "warng"})
_VERSION_1_RESERVED = {"1.3": 5}
_FD_TYPES = ("FD", "FB", "FE", "BI")
_LONGEST_MESSAGE = 1785  # J1939's, which PEAK's tools write as one line
_BYTE = re.compile("[0-9A-Fa-f]{2}")
_STATUS_BUS_OFF = 0x10
_CONTROLLER_PROBLEM, _BUS_OFF, _ERROR_COUNTERS = 0x4, 0x40, 0x200  # SocketCAN's classes


class Parser:
    def __init__(self) -> None:
        self._origin_s = 0.0
        self._columns: str | None = None  # version 1 has none, and its lines show their layout
        self._reserved: int | None = None  # the place of R, which on J1939 can hold a destination

    def parse(self, line: str) -> Frame | None:
        if line.lstrip().startswith(";"):
            self._header(line)
            return None
        words = line.split()
        if self._reserved and _NO_FRAMES.isdisjoint(map(str.lower, words[:4])):
            del words[self._reserved : self._reserved + 1]
        words = [word for word in words if word != "-"]  # "-" fills an unused column
        columns = self._columns or _version_1_columns(words)
        cells = dict(zip(columns, words, strict=False))
        kind = cells.get("T", "ST" if cells.get("I") == "FFFFFFFF" else "DT")
        kind = _VERSION_1_TYPES.get(kind.lower(), kind.upper())
        if kind == "EV":  # a user's note
            return None
        if len(words) <= columns.index("I") or len(channel := cells.get("B", "")) > 5:
            raise ValueError(line)
        time_s = seconds(cells["O"]) / 1000 + self._origin_s
        if kind in ("ER", "ST", "EC"):
            return _error(time_s, kind, words[columns.index("I") :], channel)
        if kind == "XL":
            raise LineError("is a CAN XL frame, which is not read")
        if kind not in ("DT", "RR", *_FD_TYPES):
            raise ValueError(line)
        frame_id, extended = identifier(cells["I"]), len(cells["I"]) > 4
        payload = words[len(columns) - 1 :]
        if kind == "RR" or payload[:1] == ["RTR"]:
            return Frame(time_s, frame_id, b"", extended, remote=True, channel=channel)
        fd, length = kind in _FD_TYPES, int(cells.get("l") or cells.get("L", ""))
        if "l" not in cells and 8 < length < len(FD_LENGTHS) and length != len(payload):
            length = FD_LENGTHS[length] if fd else 8
        if not 0 <= length <= min(len(payload), _LONGEST_MESSAGE):
            raise ValueError(line)
        data = bytes.fromhex(" ".join(payload[:length]))
        return Frame(time_s, frame_id, data, extended, fd, channel=channel)

    def _header(self, line: str) -> None:
        key, _, value = (part.strip() for part in line.strip("; \t\n").partition("="))
        if key.upper() == "$FILEVERSION":
            self._columns = _USUAL_COLUMNS.get(value)
            self._reserved = _VERSION_1_RESERVED.get(value)
        elif key.upper() == "$STARTTIME":
            try:
                self._origin_s = (_DAY_ZERO + timedelta(days=seconds(value))).timestamp()
            except OverflowError:
                raise ValueError(line) from None
        elif key.upper() == "$COLUMNS":
            columns = "".join(letter for letter in value[:200] if letter in "NOTBIdlLD")
            if not re.fullmatch("N?OTB?Id?[lL]{1,2}D", columns):
                raise LineError("names columns that are not known")
            letters = re.findall("[A-Za-z]", value[:200])
            self._columns, self._reserved = columns, letters.index("R") if "R" in letters else None


def _version_1_columns(words: list[str]) -> str:
    if not words[0].endswith(")"):
        raise ValueError(words)
    if words[2].lower() in _VERSION_1_TYPES:
        return "NOTILD"
    return "NOBTILD" if words[3].lower() in _VERSION_1_TYPES else "NOILD"


def _error(time_s: float, kind: str, words: list[str], channel: str) -> Frame | None:
    """An error frame, a change of the bus's state, or of the error counters."""
    data = bytes.fromhex("".join([word for word in words[:12] if _BYTE.fullmatch(word)]))
    classes = _ERROR_COUNTERS if kind == "EC" else 0
    if kind == "ST":
        if not any(data):  # all is well again
            return None
        classes = _BUS_OFF if data[:4][-1] & _STATUS_BUS_OFF else _CONTROLLER_PROBLEM
    return Frame(time_s, classes, data, error=True, channel=channel)
