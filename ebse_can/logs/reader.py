"""Opening a log, and telling its format from what is in it."""

import gzip
import io
import logging
import re
import sys
import zlib
from collections.abc import Iterator, Mapping
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO, cast

from ebse_can.errors import InputError
from ebse_can.files.text import bounded_lines, decode_stream, open_binary
from ebse_can.logs import asc, blf, candump, mf4, python_can_csv, trc
from ebse_can.logs.lines import DamageError, mended, parse_lines
from ebse_can.logs.select import on_channel
from ebse_can.logs.times import Times, add_up, guess_times
from ebse_can.wire.frame import Frame

STANDARD_INPUT = Path("-")
LOG_SUFFIXES = (".log", ".asc", ".blf", ".trc", ".mf4")
_log = logging.getLogger(__name__)
_GZIP = b"\x1f\x8b"
_HEAD_LINES = 60
_FRAMES_TO_GUESS, _FRAMES_TO_GUESS_LIVE = 200, 12
_MARKS: dict[str, re.Pattern[str]] = {
    ".log": candump.MARK,
    ".asc": asc.MARK,
    ".trc": trc.MARK,
    ".csv": python_can_csv.MARK,
}


def read_log(
    path: Path,
    channel: str | None = None,
    times: Times | None = None,
    names: Mapping[str, tuple[int, bool]] | None = None,
) -> Iterator[Frame]:
    """Stream the frames of a log, or of standard input for "-". Damage costs only its own part.

    `channel` keeps that channel alone. `times` overrides what the log says or suggests of its
    stamps. `names` gives the ID, and whether it is extended, of messages that the log only names.
    """
    frames = _read(path, times, names or {})
    return frames if channel is None else on_channel(frames, channel, path)


def is_log(path: Path) -> bool:
    """Whether a file, which need not be readable as one, is meant as a bus log."""
    if not path.is_file():  # looking would use up a pipe
        return False
    with open_binary(path) as raw:
        try:
            stream = _unpacked(raw)
            if _start(stream).startswith(blf.MAGIC + mf4.MAGIC):
                return True
            return _sniff(bounded_lines(decode_stream(stream), path))[0] is not None
        except (EOFError, OSError, zlib.error):
            return False


def _start(stream: BinaryIO) -> bytes:
    return cast(io.BufferedReader, stream).peek(8)[:8] if hasattr(stream, "peek") else b""


def _unpacked(raw: BinaryIO) -> BinaryIO:
    return cast(BinaryIO, gzip.GzipFile(fileobj=raw)) if _start(raw).startswith(_GZIP) else raw


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _read(
    path: Path, times: Times | None, names: Mapping[str, tuple[int, bool]]
) -> Iterator[Frame]:
    first = None
    with sys.stdin.buffer if path == STANDARD_INPUT else open_binary(path) as raw:
        try:
            stream = _unpacked(raw)
            if _start(stream).startswith(blf.MAGIC) or _suffix(path) == ".blf":
                frames = blf.frames(stream, path)
            elif _start(stream).startswith(mf4.MAGIC) or _suffix(path) == ".mf4":
                frames = mf4.frames(stream, path, stream is raw and path.is_file())
            else:
                frames = _text_frames(stream, path, times, names)
            if first := next(frames, None):
                yield first
                yield from frames
            else:
                _log.warning("%s: it holds no frames.", path)
        except (DamageError, EOFError, OSError, zlib.error) as error:
            if first is None:
                raise InputError(
                    f"{path}: not a readable bus log: {error}. Copy or export it again."
                ) from None
            _log.warning("%s: damaged: %s. The rest is skipped.", path, error)


def _sniff(lines: Iterator[str]) -> tuple[str | None, list[str]]:
    """The format, and the lines that it took to tell. It takes no more, as a pipe may be live."""
    head = []
    for line in islice(lines, _HEAD_LINES):
        head.append(line)
        start = mended(line)[:200] + "\n"
        for suffix, mark in _MARKS.items():
            if mark.match(start):
                return suffix, head
    return None, head


def _text_frames(
    stream: BinaryIO, path: Path, times: Times | None, names: Mapping[str, tuple[int, bool]]
) -> Iterator[Frame]:
    rest = bounded_lines(decode_stream(stream), path)
    found, head = _sniff(rest)
    suffix, lines = found or _suffix(path), chain(head, rest)
    if suffix == ".asc":
        return parse_lines(lines, asc.Parser(path, times, names).parse, path)
    if suffix == ".trc":
        frames = parse_lines(lines, trc.Parser().parse, path)
    elif found == ".csv":
        frames = parse_lines(lines, python_can_csv.Parser(mended(head[-1])).parse, path)
    else:
        frames = parse_lines(lines, candump.parse, path)
        if times is None and found and (stamp := candump.SMALL_STAMP.search(head[-1])):
            first = list(
                islice(frames, _FRAMES_TO_GUESS if path.is_file() else _FRAMES_TO_GUESS_LIVE)
            )
            times = guess_times([frame.time_s for frame in first], bool(stamp["padded"]), path)
            frames = chain(first, frames)
    return add_up(frames) if times == "relative" else frames
