"""The one place where bytes from users become text."""

import codecs
import io
import logging
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO, TextIO

from ebse_can.errors import InputError

LONGEST_LINE = 2**20
_log = logging.getLogger(__name__)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SNIFF_BYTES = 256
_FALLBACK = "ebse-can-cp1252"
_GARBLED = re.compile("[\xa1-\xff]{4,}|[\xa1-\xff]\ufffd")  # another code page, read as cp1252


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_FALLBACK, _as_cp1252)


def _encoding(head: bytes) -> str:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if head[1::2].count(0) > len(head) // 3:
        return "utf-16-le"
    if head[0::2].count(0) > len(head) // 3:
        return "utf-16-be"
    return "utf-8"


def open_binary(path: Path) -> io.BufferedReader:
    """Open a file for reading, or say why that is not possible."""
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(
            f"{path}: cannot read it: {error.strerror}. Check the path and its permissions."
        ) from None


def decode_stream(stream: BinaryIO) -> TextIO:
    """Decode by the byte-order mark, else as UTF-8, and as cp1252 where that is invalid."""
    head = stream.peek(_SNIFF_BYTES)[:_SNIFF_BYTES] if hasattr(stream, "peek") else b""
    return io.TextIOWrapper(stream, encoding=_encoding(head), errors=_FALLBACK)


def open_text(path: Path) -> TextIO:
    """Open a text file for streaming, with any line ending read as a newline."""
    return decode_stream(open_binary(path))


def bounded_lines(stream: TextIO, path: Path) -> Iterator[str]:
    """Stream lines, refusing one that is too long before it fills the memory."""
    for number, line in enumerate(iter(partial(stream.readline, LONGEST_LINE + 1), ""), start=1):
        if len(line) > LONGEST_LINE:
            raise InputError(
                f"{path}: line {number} is longer than the limit of {LONGEST_LINE // 2**20} MB. "
                "Check that it is the file you meant, or remove that line."
            )
        yield line


def read_text(path: Path, limit_bytes: int) -> str:
    """Read a whole text file, refusing one that is too large before it fills the memory."""
    with open_text(path) as stream:
        text = stream.read(limit_bytes + 1)
    if len(text) > limit_bytes:
        raise InputError(
            f"{path}: larger than the limit of {limit_bytes // 2**20} MB for this kind of file. "
            "Check that it is the file you meant."
        )
    if found := _GARBLED.search(text):
        _log.warning(
            "%s: line %d: %r looks like a code page other than cp1252. Save the file as UTF-8.",
            path,
            text.count("\n", 0, found.start()) + 1,
            found[0][:20],
        )
    return text.rstrip("\x1a")  # DOS tools end a file with Ctrl-Z
