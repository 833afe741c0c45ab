"""Vector's ASC logs."""

import logging
import re
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path

from ebse_can.logs.lines import LARGEST_STANDARD_ID, LineError, identifier, seconds
from ebse_can.logs.times import RISES_TO_BE_SURE, Times
from ebse_can.wire.frame import Frame

MARK = re.compile(
    r"\s*(?:date\s.*\d:\d\d:\d\d.*\d{4}\s*$|base\s+(?:hex|dec)\b|begin\s+triggerblock"
    r"|-?\d+[.,]\d+\s+(?:\d+\s+\w+\s+[RT]x\s+[dr]\s|CAN(?:FD|XL)\s))",
    re.IGNORECASE,
)
_log = logging.getLogger(__name__)
_STAMP = re.compile(r"[-+]?\d+[.,]\d+")
_CLOCK = re.compile(r"(\d+):(\d+):(\d+(?:[.,]\d+)?)\s*([ap]m)?")
_GIVEN_ID = re.compile(r"\bID = (\d+)(x?)", re.IGNORECASE)
_MONTHS = (  # how their names start, in English, German, French, Italian and Spanish
    ("jan", "gen", "ene"),
    ("feb", "fév", "fev"),
    ("mar", "mär", "mrz", "mae"),
    ("apr", "avr", "abr"),
    ("may", "mai", "mag"),
    ("jun", "juin", "giu"),
    ("jul", "juil", "lug"),
    ("aug", "aoû", "aou", "ago"),
    ("sep", "set"),
    ("oct", "okt", "ott"),
    ("nov",),
    ("dec", "dez", "déc", "dic"),
)
_DIRECTIONS = ("rx", "tx", "txrq")
_REMOTE_FLAG, _FD_FLAG = 0x10, 0x1000


class Parser:
    """Header lines count wherever they stand, so a header may be short, and logs may be joined."""

    def __init__(
        self, path: Path, times: Times | None, names: Mapping[str, tuple[int, bool]]
    ) -> None:
        self._path, self._times, self._names = path, times, names
        self._base, self._relative, self._has_header = 16, times == "relative", False
        self._origin_s = 0.0
        self._next_origin_s: float | None = None
        self._elapsed_ns: int | None = None
        self._last_gap_ns, self._rises = 0, 0

    def parse(self, line: str) -> Frame | None:
        words = line.split()
        if not _STAMP.fullmatch(words[0]):
            self._header(line.lower().split())
            return None
        time_s = self._advance(seconds(words[0]))
        return self._event(time_s, words, line)

    def _header(self, words: list[str]) -> None:
        if words[0] == "base" and words[1] in ("hex", "dec"):
            self._base = 16 if words[1] == "hex" else 10
            self._relative = self._times == "relative" if self._times else "relative" in words
        elif words[0] == "date" or words[:2] == ["begin", "triggerblock"]:
            if (date_s := _date(words[1 + (words[0] == "begin") :])) is not None:
                self._next_origin_s = date_s
        elif words[:2] != ["end", "triggerblock"] and words[-2:] != ["events", "logged"]:
            raise ValueError(words)
        self._has_header = True

    def _advance(self, stamp_s: float) -> float:
        """The time of an event. Relative stamps count from the event before, of whatever kind."""
        stamp_ns, before_ns = round(stamp_s * 1e9), self._elapsed_ns
        if self._relative:
            self._doubt_relative(stamp_ns)
            stamp_ns += before_ns or 0
        # A later date counts only if the times start again. Times that start below 0 count from a
        # trigger, whose date is not known.
        if self._next_origin_s is not None:
            if stamp_ns >= 0 and (before_ns is None or stamp_ns < before_ns):
                self._origin_s = self._next_origin_s
            self._next_origin_s = None
        self._elapsed_ns = stamp_ns
        return self._origin_s + stamp_ns / 1e9

    def _doubt_relative(self, gap_ns: int) -> None:
        """Some tools write `timestamps relative` and mean relative to the start."""
        if self._times or self._rises < 0:
            return
        self._rises = (
            -1 if gap_ns < self._last_gap_ns else self._rises + (gap_ns > self._last_gap_ns)
        )
        self._last_gap_ns = gap_ns
        if self._rises > RISES_TO_BE_SURE:
            self._rises = -1
            _log.warning(
                "%s: it says that each stamp is the time since the event before, and is read so, "
                "but they keep rising. If they count from the start, give --log-times absolute.",
                self._path,
            )

    def _event(self, time_s: float, words: list[str], line: str) -> Frame | None:
        if words[1].upper() == "CANFD" and words[2].isdecimal():
            return self._fd_frame(time_s, words)
        if words[1].upper() == "CANXL":
            raise LineError("is a CAN XL frame, which is not read")
        if words[1].isdecimal():
            channel = _channel(words[1])
            if words[2].lower() == "errorframe":
                return Frame(time_s, 0, b"", error=True, channel=channel)
            for at, word in enumerate(words[3:5], start=3):  # a name may follow the ID
                if word.lower() in _DIRECTIONS:
                    return self._classic_frame(time_s, channel, words[2], words[at:], line)
            if any(character.isdigit() for character in words[2]):
                raise ValueError(line)
        if not self._has_header and words[1][0].isdigit():
            raise ValueError(line)
        return None  # statistics, a chip's state, another kind of bus

    def _classic_frame(
        self, time_s: float, channel: str, name: str, words: list[str], line: str
    ) -> Frame | None:
        direction, kind = words[0].lower(), words[1].lower()
        if direction == "txrq":  # a request to send; the frame has a line of its own
            return None
        frame_id, extended = self._identify(name, line)
        if kind == "r":
            return Frame(time_s, frame_id, b"", extended, remote=True, channel=channel)
        if kind != "d":
            raise ValueError(line)
        data = self._data(words[3:], min(int(words[2], 16), 8))
        return Frame(time_s, frame_id, data, extended, channel=channel)

    def _fd_frame(self, time_s: float, words: list[str]) -> Frame | None:
        channel, direction, name = _channel(words[2]), words[3].lower(), words[4]
        if name.lower() == "errorframe":
            return Frame(time_s, 0, b"", error=True, channel=channel)
        if direction not in _DIRECTIONS:
            raise ValueError(direction)
        if direction == "txrq":
            return None
        frame_id, extended = self._identify(name, "")
        switched, _, code, size, *rest = words[5 if words[5] in ("0", "1") else 6 :]
        data = self._data(rest, int(size))
        after = rest[len(data) :]  # duration, bits, flags and more. Classic frames come so too.
        flags = int(after[2], 16) if len(after) > 2 else _FD_FLAG
        remote = not data and bool(flags & _REMOTE_FLAG or int(code, 16))
        fd = not remote and bool(flags & _FD_FLAG or len(data) > 8 or switched == "1")
        return Frame(time_s, frame_id, data, extended, fd, False, remote, channel)

    def _data(self, words: list[str], count: int) -> bytes:
        if not 0 <= count <= min(len(words), 64):
            raise ValueError(count)
        if self._base == 16 and count and len(words[count - 1]) < len(words[0]):
            raise ValueError(words)  # cut off in its last byte
        return bytes([int(word, self._base) for word in words[:count]])

    def _identify(self, name: str, line: str) -> tuple[int, bool]:
        """An ID, or a message's name, which may well look like one: EEC1."""
        extended = name[-1] in "xX"
        try:
            number = identifier(name[:-1] if extended else name, self._base)
        except ValueError:
            pass
        else:
            if extended or number <= LARGEST_STANDARD_ID:
                return number, extended
            if name not in self._names and (name[0].isdigit() or len(name) > 6):
                return number, True
        if given := _GIVEN_ID.search(line):
            return identifier(given[1], 10), bool(given[2])
        if name not in self._names:
            raise LineError(f"names a message, {name[:64]!r}, that the database does not have")
        return self._names[name]


def _channel(word: str) -> str:
    if len(word) > 5:
        raise ValueError(word)
    return word


def _date(words: list[str]) -> float | None:
    """Local time, from such as "tue mar 3 09:15:00.000 am 2026"."""
    text = " ".join(words[:8])[:200]
    if not (clock := _CLOCK.search(text)):
        return None
    rest = f"{text[: clock.start()]} {text[clock.end() :]}".replace(",", " ").split()
    months = [m for word in rest for m, names in enumerate(_MONTHS, 1) if word.startswith(names)]
    try:
        day, year = (int(word.rstrip(".")) for word in rest if word[0].isdigit())
        hour = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
        hour = max(hour, int(clock[1])) if int(clock[1]) > 12 else hour
        # The last, since "mar" is also a Tuesday.
        return datetime(year, months[-1], day, hour, int(clock[2])).timestamp() + seconds(clock[3])
    except (ValueError, IndexError, OverflowError, OSError):
        return None
