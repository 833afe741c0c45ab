"""Finding a table's header, its separator and its columns."""

import csv
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from ebse_can.errors import InputError, suggest
from ebse_can.files.delimited import SEPARATORS, fold, number, plain
from ebse_can.recording.source import TIME_UNITS, Recording

MOST_COLUMNS = 16_384
_LONGEST_NAME = 1000
_log = logging.getLogger(__name__)
_UNIT = re.compile(r"(?<!\s)\s*+[(\[]([^()\[\]]*+)[)\]]\s*+$")
_TIME = re.compile(
    r"(?:t|time|timestamp|time_stamp|date_?time|elapsed|elapsed_time|seconds|secs?)(?:[_/](\w+))?"
)
_SPELLINGS = {
    "": "s",
    "sec": "s",
    "secs": "s",
    "second": "s",
    "seconds": "s",
    "utc": "s",
    "msec": "ms",
    "millis": "ms",
    "milliseconds": "ms",
    "\u03bcs": "us",
    "usec": "us",
    "microseconds": "us",
    "nanoseconds": "ns",
    "minutes": "min",
    "hours": "h",
}


@dataclass(frozen=True)
class Header:
    line: int  # from 0
    separator: str
    cells: list[str]
    columns: list[int]
    time_column: int | None
    seconds_per_unit: float


def split_line(line: str, separator: str) -> list[str]:
    try:
        text = line.strip() if separator == " " else line
        return next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def find_header(lines: Sequence[str], recording: Recording, names: Sequence[str]) -> Header:
    """The header is the first line, under any separator, that names the most columns."""
    wanted = [recording.columns.get(name, name) for name in names]
    sought = {fold(each) for each in wanted}
    best, best_score = (0, ","), (-1, -1)
    for index, line in enumerate(lines):
        for separator in SEPARATORS:
            cells = split_line(line, separator)
            if len(cells) > MOST_COLUMNS and separator != " ":
                raise InputError(
                    f"{recording.path}: line {index + 1} has more than the limit of "
                    f"{MOST_COLUMNS:,} columns. Keep only those that you need."
                )
            short = {cell for cell in cells[:MOST_COLUMNS] if len(cell) <= _LONGEST_NAME}
            known = {fold(form) for cell in short for form in {cell, _UNIT.sub("", cell)}}
            hits = len(sought & known)
            # With no name to go by, take the first wide line, to say which columns there are.
            score = hits, len(cells) if separator != " " else 0
            if score > best_score:
                best, best_score = (index, separator), score
    if not lines or not any(line.strip() for line in lines):
        raise InputError(f"{recording.path}: the file is empty. Give a table with a header row.")
    cells = [plain(cell) for cell in split_line(lines[best[0]], best[1])]
    if best[1] == " " and cells[:1] == ["#"]:  # numpy.savetxt's header
        del cells[0]
    place = f"{recording.path}: line {best[0] + 1}"
    columns = [_column(place, cells, *each) for each in zip(wanted, names, strict=True)]
    below = [split_line(line, best[1]) for line in lines[best[0] + 1 :] if line.strip()]
    time_column, seconds_per_unit = _time(
        place, cells, columns, below[0] if below else [], recording
    )
    if time_column is None and recording.time_column is None and 0 not in columns:
        _mention_first_column(place, cells[0], below)
    return Header(*best, cells, columns, time_column, seconds_per_unit)


def _mention_first_column(place: str, name: str, rows: list[list[str]]) -> None:
    """It may be a time under a name that we do not know, unless it just counts the rows."""
    try:
        steps = {b - a for a, b in pairwise(number(row[0]) for row in rows[1:] if row)}
    except ValueError:
        return
    if steps and all(step > 0 for step in steps) and steps != {1}:
        _log.warning(
            "%s: no time column was found, so a row is a tick. If %r is the time, say so with "
            "--time-column.",
            place,
            name,
        )


def _column(place: str, cells: list[str], wanted: str, name: str) -> int:
    for same in (
        lambda cell: cell == wanted,
        lambda cell: fold(cell) == fold(wanted),
        lambda cell: fold(_UNIT.sub("", cell)) == fold(wanted),
    ):
        found = [i for i, cell in enumerate(cells) if same(cell)]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{place}: columns {found[0] + 1} and {found[1] + 1} are both called {wanted!r}. "
                "Rename or remove one."
            )
    if cells and re.fullmatch(r"\([\d.]+\)( \S+ \w+#.*)?", cells[0]):
        raise InputError(f"{place}: this is a bus log. Give its DBC file with --dbc.")
    option = "--time-column COLUMN" if not name else f"--column {name}=COLUMN"
    raise InputError(
        f"{place}: no column {wanted!r}. {suggest(wanted, [c[:40] for c in cells if c])} "
        f"Name the right one with {option}."
    )


def _time(
    place: str, cells: list[str], taken: list[int], next_row: list[str], recording: Recording
) -> tuple[int | None, float]:
    if recording.time_column == "":
        return None, 1.0
    if recording.time_column:
        column = _column(place, cells, recording.time_column, "")
    else:
        found = [i for i, cell in enumerate(cells) if i not in taken and _names_time(cell)]
        if not found:
            return None, 1.0
        column = found[0]
    # A row of units under the header counts where the header itself gives none.
    under = fold(next_row[column]).strip("()[]") if column < len(next_row) else ""
    under = _SPELLINGS.get(under, under)
    unit = recording.time_unit or _unit(cells[column], under if under in TIME_UNITS else "s")
    if unit not in TIME_UNITS:
        raise InputError(
            f"{place}: the unit of time in {cells[column]!r} is not clear. Give it with "
            f"--time-unit ({', '.join(TIME_UNITS)})."
        )
    return column, TIME_UNITS[unit]


def _names_time(cell: str) -> bool:
    bare = _UNIT.sub("", cell)
    match = _TIME.fullmatch(fold(bare))
    if not match or (bare == "T" and _unit(cell) not in TIME_UNITS):  # T (K) is a temperature
        return False
    suffix = match[1] or ""
    return _SPELLINGS.get(suffix, suffix) in TIME_UNITS


def _unit(cell: str, default: str = "s") -> str:
    bracket = _UNIT.search(cell)
    unit = fold(bracket[1]) if bracket else re.split(r"[_/]", fold(cell))[-1]
    unit = _SPELLINGS.get(unit, unit)
    return unit if bracket or unit in TIME_UNITS else default
