"""Rows from a CSV file, or from any other table of delimited text."""

import csv
import logging
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from itertools import chain, islice
from pathlib import Path

from ebse_can.errors import InputError
from ebse_can.files import delimited
from ebse_can.files.arrays import holds_arrays
from ebse_can.files.text import bounded_lines, open_text
from ebse_can.recording.from_arrays import array_lines
from ebse_can.recording.header import Header, find_header
from ebse_can.recording.resample import resample
from ebse_can.recording.source import Recording

_log = logging.getLogger(__name__)
HEAD_LINES = 60
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d+(?:[.,]\d*)?)")


@contextmanager
def table_lines(path: Path) -> Iterator[Iterator[str]]:
    if holds_arrays(path):
        yield array_lines(path)
    else:
        with open_text(path) as stream:
            yield bounded_lines(stream, path)


def table_rows(recording: Recording, names: Sequence[str], rate_hz: float) -> Iterator[list[float]]:
    with table_lines(recording.path) as lines:
        head = list(islice(lines, 1))
        if head and (head[0].startswith(("PK\x03\x04", "\xd0\xcf\x11")) or "\0" in head[0]):
            raise InputError(f"{recording.path}: not a text file. Save the table as CSV.")
        head += islice(lines, HEAD_LINES - 1)
        header = find_header(head, recording, names)
        every = [recording.every.get(name, 1) for name in names]
        rows = TableParser(recording, header, every).rows(chain(head[header.line + 1 :], lines))
        if header.time_column is None:
            skipped = round((recording.start_s or 0) * rate_hz)
            yield from (row for _, row in islice(rows, skipped, None))
        else:
            yield from resample(rows, recording, rate_hz, header.seconds_per_unit)


class TableParser:
    """Each row is its line number and its values, with the time last if there is one.

    With no time column, a row of empty cells counts as a tick if none of `every` is due on it.
    """

    def __init__(self, recording: Recording, header: Header, every: Sequence[int] = (1,)) -> None:
        self._every = every if header.time_column is None else (1,)
        self._path, self._header = recording.path, header
        self._columns = [i for i in (*header.columns, header.time_column) if i is not None]
        self._marks: dict[str, int] = {}  # the first line with each decimal mark
        self._empty_rows = 0

    def rows(self, lines: Iterable[str]) -> Iterator[tuple[int, list[float]]]:
        header, columns, count = self._header, self._columns, 0
        blank = 0
        if header.separator == " ":
            lines = map(str.strip, lines)
        reader = csv.reader(lines, delimiter=header.separator, skipinitialspace=True)
        width, marks, first = len(header.cells), self._marks, header.line + 1
        try:
            for cells in reader:
                number = first + reader.line_num
                try:
                    row = [float(cells[i]) for i in columns]
                    # Until a point has been seen, or after a comma, the marks need watching.
                    clean = len(cells) == width and len(marks) == 1 and "." in marks
                    clean = clean and math.isfinite(sum(row))
                except (ValueError, IndexError):
                    clean = False
                if not clean and self._is_between_readings(cells, count + blank):
                    blank += 1
                    if len(cells) < 2:  # a blank line counts only if a reading follows
                        continue
                    row = []
                elif not (clean or (row := self._careful(number, cells, not count))):
                    continue
                if blank:
                    yield from ((number, [math.nan] * len(columns)) for _ in range(blank))
                    count, blank = count + blank, 0
                if row:
                    count += 1
                    yield number, row
        except csv.Error as error:
            raise InputError(
                f"{self._path}: line {first + reader.line_num}: {error}. Check the quotes."
            ) from None
        if not count:
            raise InputError(f"{self._path}: no rows under the header. Give a file with samples.")
        if self._empty_rows and header.time_column is None:
            _log.warning(
                "%s: skipped %d rows of empty cells. To keep such a row as a tick, write NaN.",
                self._path,
                self._empty_rows,
            )

    def _is_between_readings(self, cells: list[str], tick: int) -> bool:
        whole = len(cells) > 1 or len(self._header.cells) == 1
        return whole and all(tick % each for each in self._every) and not "".join(cells).strip()

    def _careful(self, number: int, cells: list[str], first: bool) -> list[float]:
        """The row's values, or an empty list if it holds no sample."""
        names = self._header.cells
        plain = [cell if cell.isascii() else delimited.plain(cell) for cell in cells]
        if not "".join(plain).strip() or plain[0].lstrip().startswith(("# ", "//")):
            self._empty_rows += len(cells) > 1 and not "".join(plain).strip()
            return []
        if "".join(plain[len(names) :]).strip():
            raise InputError(
                f"{self._path}: line {number}: {len(cells)} cells under a header of {len(names)}. "
                "If commas are decimal marks, save the file with semicolons between the cells."
            )
        plain += [""] * (len(names) - len(plain))
        used = [(i, plain[i]) for i in self._columns]
        if all(delimited.plain(cell) == names[i] for i, cell in used):
            return []  # the header again, where files were joined
        if first and all(re.fullmatch(r"\s*[^\d\s+.,-].*|\s*-?\s*", cell) for _, cell in used):
            if not all(cell.strip().casefold() in delimited.MISSING - {"-"} for _, cell in used):
                return []  # a row of units
        return [self._value(number, i, cell) for i, cell in used]

    def _value(self, number: int, column: int, cell: str) -> float:
        is_time = column == self._header.time_column
        place = f"{self._path}: line {number}, column {self._header.cells[column]!r}"
        try:
            value = delimited.number(cell)
        except ValueError:
            if is_time and (seconds := _moment(cell)) is not None:
                return seconds / self._header.seconds_per_unit
            cure = (
                "Use seconds or ISO 8601, or pass --time-column '' to take a row as a tick."
                if is_time
                else "Correct it, or empty the cell to mark a missing sample."
            )
            raise InputError(f"{place}: {cell.strip()!r:.40} is not a number. {cure}") from None
        if is_time and math.isnan(value):
            raise InputError(f"{place}: the time is missing. Fill it in, or remove the row.")
        if "," in cell or "." in cell:
            self._marks.setdefault("," if cell.rfind(",") > cell.rfind(".") else ".", number)
            if len(self._marks) > 1:
                raise InputError(
                    f"{place}: {cell.strip()!r} is ambiguous, as line {self._marks['.']} has a "
                    f"decimal point and line {self._marks[',']} a decimal comma. Save the file "
                    "with one decimal mark and no thousands separator."
                )
        return value


def _moment(cell: str) -> float | None:
    """Seconds, from h:mm:ss or from an ISO 8601 date and time."""
    text = delimited.plain(cell)
    if clock := _CLOCK.fullmatch(text):
        return int(clock[1] or 0) * 3600 + int(clock[2]) * 60 + delimited.number(clock[3])
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
