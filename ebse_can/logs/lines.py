"""What the formats share: a line that cannot be read costs only itself."""

import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from ebse_can.errors import InputError
from ebse_can.files.delimited import plain
from ebse_can.files.notices import Notices
from ebse_can.wire.frame import Frame

ID_MASK, LARGEST_STANDARD_ID = 0x1FFFFFFF, 0x7FF
LATEST_S = 1e12
MOST_LINES_BEFORE_A_FRAME = 1000
_LONGEST_MENDED = 1000
_NOISE = re.compile(r"\x1b\[[\d;]*m|[\0\x1a]+")  # colours, and what a power cut or DOS leaves
_SKIPPED = "lines were not frames, and were skipped"


class DamageError(Exception):
    """A binary log cannot be read beyond this point."""


class LineError(ValueError):
    """A line cannot be used, for a reason that is worth telling."""


def seconds(text: str) -> float:
    value = float(text.replace(",", "."))
    if not -LATEST_S < value < LATEST_S:
        raise ValueError(text)
    return value


def identifier(text: str, base: int = 16) -> int:
    value = int(text, base)
    if not 0 <= value <= ID_MASK:
        raise ValueError(text)
    return value


def parse_lines(
    lines: Iterable[str], parse: Callable[[str], Frame | None], path: Path
) -> Iterator[Frame]:
    """`parse` gives None for a line that rightly holds no frame, and raises for a bad one."""
    notices, started = Notices(path), False
    early: list[str] = []  # held back, since a file that is no log gets one error instead
    for number, raw in enumerate(lines, start=1):
        clean = raw.isascii() and "\0" not in raw and "\x1b" not in raw and "\x1a" not in raw
        line = raw if clean else mended(raw)
        try:
            frame = parse(line)
        except (ValueError, IndexError) as error:
            if not (text := line.strip(",; \t\r\n\f")) or text.startswith(("#", "//")):
                continue
            reason = error if isinstance(error, LineError) else "is not a frame"
            problem = f"line {number} {reason}: {text[:80]!r}"
            if started:
                notices.add(_SKIPPED, problem)
                continue
            early.append(problem)
            if len(early) >= MOST_LINES_BEFORE_A_FRAME:
                why = f"the limit of {len(early):,} bad lines comes before any frame"
                raise _no_log(path, why, early) from None
            continue
        if frame:
            if not started:
                started = True
                for problem in early:
                    notices.add(_SKIPPED, problem)
            yield frame
    if early and not started:
        raise _no_log(path, "no line of it is a frame", early)
    notices.sum_up()


def mended(line: str) -> str:
    text = _NOISE.sub("", line)
    return plain(text) if len(text) <= _LONGEST_MENDED else text


def _no_log(path: Path, why: str, problems: list[str]) -> InputError:
    return InputError(
        f"{path}: {why}, so this is no bus log that can be read ({problems[0]}). Give a candump, "
        "ASC, TRC, BLF, MF4 or python-can CSV log. A table of values needs no --dbc."
    )
