"""Writing results so that a failure never costs the user a file."""

import csv
import io
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from ebse_can.errors import InputError

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def cannot_write(path: Path, error: OSError) -> InputError:
    return InputError(
        f"{path}: cannot write it: {error.strerror}. Choose a folder that exists and is writable."
    )


@contextmanager
def replacing(path: Path, encoding: str = "utf-8") -> Iterator[TextIO]:
    """Write beside `path`, and take its place only if the block ends without an error."""
    direct = path.exists() and not path.is_file()  # /dev/stdout, a pipe; a folder fails below
    target = path if direct else path.resolve()
    draft = target if direct else target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        stream = draft.open("w", encoding=encoding, newline="")
    except OSError as error:
        raise cannot_write(path, error) from None
    try:
        with stream:
            yield stream
        if not direct:
            draft.replace(target)
    finally:
        if not direct:
            draft.unlink(missing_ok=True)


def appending(path: Path) -> TextIO:
    """For what is written as it happens. A line that a kill cut short is ended first."""
    try:
        stream = path.open("a", encoding="utf-8")
        if path.is_file() and (size := path.stat().st_size):
            with path.open("rb") as earlier:
                if os.pread(earlier.fileno(), 1, size - 1) != b"\n":
                    stream.write("\n")
    except OSError as error:
        raise cannot_write(path, error) from None
    return stream


def refuse_overlap(inputs: Iterable[Path | None], outputs: Iterable[Path | None]) -> None:
    """Refuse to write over a file that the same command reads or writes."""
    taken = {path.resolve() for path in inputs if path}
    for path in outputs:
        if path is None or (path.exists() and not path.is_file()):
            continue
        if path.resolve() in taken:
            raise InputError(f"{path}: this command already uses that file. Choose another name.")
        taken.add(path.resolve())


def as_text_cell(text: str) -> str:
    """Keep a spreadsheet from running the text as a formula."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def csv_header(names: Iterable[str]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(map(as_text_cell, names))
    return line.getvalue()


def csv_numbers(values: Iterable[float]) -> str:
    """One row of Python numbers, at full precision."""
    return ",".join(map(repr, values)) + "\n"
