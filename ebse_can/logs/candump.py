"""What candump writes: its log format, and what it prints on a screen."""

import re
from datetime import datetime
from functools import partial

from ebse_can.bus.records import ERROR
from ebse_can.logs.lines import ID_MASK, LATEST_S, LineError, identifier, seconds
from ebse_can.wire.frame import Frame

_LINE = re.compile(
    r"\s*+(?:\(\s*+(?P<stamp>[\d.,: -]++)\)\s*+)?(?P<channel>[^\s(]\S{0,63})\s++"
    r"(?:[RT]X [B-] [E-]\s++)?(?P<id>[0-9A-F]{1,8})"
    r"(?:#(?P<payload>\S*)|\s++(?P<bracket>[\[{])(?P<length>[0-9A-F]{1,4})[\]}](?P<rest>.*))",
    re.IGNORECASE,
)
MARK = re.compile(r"[^#;/]*\s[0-9A-Fa-f]{3,8}(?:#[#0-9A-Fa-fR\s]|\s+\[\d+\]\s)")
SMALL_STAMP = re.compile(r"\(\s*(?:(?P<padded>0\d\d[.,]\d+)|0\.0+)\)")
"""A first stamp that `-td` or `-tz` may have written."""
# `-e` explains an error frame on the lines below it.
_EXPLANATION = re.compile(r"\s*[a-z]+(?:-[a-z]+)+(?:\{.*\})?\s*")
_MOST_BYTES, _LONGEST_CHANNEL = 64, 64
_XL = "is a CAN XL frame, which is not read"
_new_frame = partial(tuple.__new__, Frame)  # for the common case, at a third of Frame()'s cost


def parse(line: str) -> Frame | None:
    """A data frame in the log format takes the short way, as nearly every line is one."""
    try:
        stamp, channel, content = line.split()
        name, mark, payload = content.partition("#")
        time_s, word, data = float(stamp[1:-1]), int(name, 16), bytes.fromhex(payload)
    except ValueError:
        return _parse_any(line)
    if (
        mark
        and stamp[0] == "("
        and stamp[-1] == ")"
        and 0 <= time_s < LATEST_S
        and 0 <= word <= ID_MASK
        and len(data) <= 8
        and len(channel) <= _LONGEST_CHANNEL
    ):
        return _new_frame((time_s, word, data, len(name) > 3, False, False, False, channel))
    return _parse_any(line)


def _parse_any(line: str) -> Frame | None:
    if not (match := _LINE.match(line)):
        if _EXPLANATION.fullmatch(line):
            return None
        raise ValueError(line)
    time_s, name, channel = _time(match["stamp"]), match["id"], match["channel"]
    if match["payload"] is None:
        data, fd, remote = _screen_data(match["bracket"], match["length"], match["rest"])
    else:
        data, fd, remote = _log_data(match["payload"])
    if len(data) > _MOST_BYTES:
        raise ValueError(line)
    if (word := int(name, 16)) & ERROR:
        return Frame(time_s, word & ID_MASK, data, error=True, channel=channel)
    return Frame(time_s, identifier(name), data, len(name) > 3, fd, False, remote, channel)


def _time(stamp: str | None) -> float:
    if stamp and ":" in stamp:  # `-tA` writes local time
        try:
            return datetime.fromisoformat(stamp.strip()).timestamp()
        except (OverflowError, OSError):
            raise ValueError(stamp) from None
    return seconds(stamp or "0")


def _log_data(payload: str) -> tuple[bytes, bool, bool]:
    """The data, and whether the frame is FD, and remote."""
    if payload.startswith(("R", "r")):
        return b"", False, True
    if payload.startswith("#"):
        return bytes.fromhex(payload[2:].replace(".", "")), True, False
    if ":" in payload:
        raise LineError(_XL)
    data = bytes.fromhex(payload.partition("_")[0].replace(".", ""))  # "_" gives a DLC over 8
    return data, len(data) > 8, False


def _screen_data(bracket: str, length: str, rest: str) -> tuple[bytes, bool, bool]:
    if rest.lstrip().startswith("remote request"):
        return b"", False, True
    if len(length) > 2:
        raise LineError(_XL)
    count = min(int(length, 16), 8) if bracket == "{" else int(length)  # `-8` shows the DLC
    words = rest.split(None, count)[:count]
    if words and "`" in words[0]:  # `-S` swaps the bytes
        words = words[0].split("`")[::-1]
    if len(words) != count or {len(word) for word in words} - {2} not in (set(), {8}):
        raise ValueError(rest)
    data = bytes([int(word, 2 if len(word) == 8 else 16) for word in words])  # `-i` shows bits
    return data, len(length) == 2, False


def candump_line(frame: Frame, channel: str) -> str:
    word = frame.id | ERROR if frame.error else frame.id
    name = f"{word:08X}" if frame.extended or frame.error else f"{word:03X}"
    payload = "R" if frame.remote else "#0" * frame.fd + frame.data.hex().upper()
    return f"({frame.time_s:.6f}) {channel} {name}#{payload}\n"


def log_name(channel: str) -> str:
    """What a log calls a channel: a local bus has a path, which candump's format cannot hold."""
    return channel if re.fullmatch(r"[\w.-]{1,15}", channel) else "can0"
