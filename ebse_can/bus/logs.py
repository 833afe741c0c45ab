"""Bus logs: reading candump, ASC, BLF and TRC, and writing candump."""

import gzip
import logging
import re
import struct
import sys
import zlib
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO, TextIO, cast

import can
from can.io.blf import BLFParseError

from ebse_can.bus.channels import to_frame
from ebse_can.bus.local import ERROR, ID_MASK
from ebse_can.errors import InputError
from ebse_can.files.text import decode_stream, open_binary
from ebse_can.wire.frame import Frame

STANDARD_INPUT = Path("-")
LOG_SUFFIXES = (".log", ".asc", ".blf", ".trc")
_log = logging.getLogger(__name__)
_MOST_WARNINGS = 5
# What candump prints without -L: an optional (time), the link, the ID, [length], the bytes.
_SCREEN = re.compile(
    r"\s*(?:\(\s*([\d.]+)\))?\s*\S+\s+(?:[RT]X [B-] [E-]\s+)?([0-9A-F]{3}|[0-9A-F]{8})"
    r"\s+\[(\d+)\]((?:\s+[0-9A-F]{2}\b)*)(\s+remote request)?",
    re.IGNORECASE,
)
_new_frame = partial(tuple.__new__, Frame)  # for the common case, at a third of Frame()'s cost
_READER_ERRORS = (
    ValueError,
    IndexError,
    KeyError,
    EOFError,
    OSError,
    NotImplementedError,
    struct.error,
    zlib.error,
    BLFParseError,
)


def read_log(path: Path) -> Iterator[Frame]:
    """Stream the frames of a log, or of standard input for "-". Damage costs only its own part."""
    packed = path.suffix.lower() == ".gz"
    suffix = Path(path.stem if packed else path.name).suffix.lower()
    raw = sys.stdin.buffer if path == STANDARD_INPUT else open_binary(path)
    count = 0
    with raw:
        stream = cast(BinaryIO, gzip.GzipFile(fileobj=raw) if packed else raw)
        try:
            for frame in _frames(stream, suffix, path):
                count += 1
                yield frame
        except _READER_ERRORS as error:
            if not count:
                raise InputError(
                    f"{path}: not a readable {suffix[1:] or 'candump'} log ({error!r}). "
                    f"Its name must end in its format: {', '.join(LOG_SUFFIXES)}."
                ) from None
            _log.warning(
                "%s: damaged after frame %d (%r). The rest is skipped.", path, count, error
            )


def _frames(stream: BinaryIO, suffix: str, path: Path) -> Iterable[Frame]:
    if suffix == ".blf":
        return map(to_frame, can.BLFReader(stream))
    text = decode_stream(stream)
    if suffix == ".asc":
        return map(to_frame, can.ASCReader(text, relative_timestamp=False))
    if suffix == ".trc":
        return map(to_frame, can.TRCReader(text))
    return _candump(text, path)


def _candump(text: TextIO, path: Path) -> Iterator[Frame]:
    good = bad = 0
    for number, line in enumerate(text, start=1):
        try:
            frame = _parse(line)
        except (ValueError, IndexError):
            if line.strip(" \t\n\x1a\x00") and not line.lstrip().startswith("#"):
                bad += 1
                if bad <= _MOST_WARNINGS:
                    _log.warning("%s: line %d is not a frame: %.60r", path, number, line.strip())
        else:
            good += 1
            yield frame
    if bad and not good:
        raise InputError(
            f"{path}: no line of it is a frame. Record with `candump -L`, or end the file's name "
            f"in its format: {', '.join(LOG_SUFFIXES)}."
        )
    if bad > _MOST_WARNINGS:
        _log.warning("%s: %d lines in all were not frames, and were skipped.", path, bad)


def _parse(line: str) -> Frame:
    stamp, _, content = line.split()[:3]
    name, mark, payload = content.partition("#")
    if not mark:
        return _parse_screen(line)
    time_s, word = float(stamp[1:-1]), int(name, 16)
    if stamp[-1] != ")" or not 0 <= time_s < 1e12 or word < 0:
        raise ValueError(line)
    if word & ERROR:
        return Frame(time_s, word & ID_MASK, bytes.fromhex(payload), error=True)
    first = payload[:1]
    if first == "#":
        return Frame(time_s, word, bytes.fromhex(payload[2:]), len(name) > 3, fd=True)
    if first in ("R", "r"):
        return Frame(time_s, word, b"", len(name) > 3, remote=True)
    data = bytes.fromhex(payload.partition("_")[0] if len(payload) > 16 else payload)
    return _new_frame((time_s, word, data, len(name) > 3, False, False, False))


def _parse_screen(line: str) -> Frame:
    if not (match := _SCREEN.match(line)):
        raise ValueError(line)
    stamp, name, length, data, remote = match.groups()
    word = int(name, 16)
    return Frame(
        float(stamp or 0),
        word & ID_MASK,
        bytes.fromhex(data)[: int(length)],
        len(name) > 3 and not word & ERROR,
        len(length) > 1,
        bool(word & ERROR),
        bool(remote),
    )


def candump_line(frame: Frame, channel: str) -> str:
    word = frame.id | ERROR if frame.error else frame.id
    name = f"{word:08X}" if frame.extended or frame.error else f"{word:03X}"
    payload = "R" if frame.remote else "#0" * frame.fd + frame.data.hex().upper()
    return f"({frame.time_s:.6f}) {channel} {name}#{payload}\n"


def log_name(channel: str) -> str:
    """What a log calls a channel: a local bus has a path, which candump's format cannot hold."""
    return channel if re.fullmatch(r"[\w.-]{1,15}", channel) else "can0"
