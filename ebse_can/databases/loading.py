"""Opening a database of any format, and making its names and IDs unambiguous."""

import logging
import math
import re
from collections.abc import Iterator
from pathlib import Path

import cantools
from cantools.database.can import Database, Message, Signal

from ebse_can.databases.catalog import Catalog, signals_of
from ebse_can.databases.dbc import dbc_messages
from ebse_can.databases.j1939 import J1939, is_j1939
from ebse_can.errors import InputError
from ebse_can.files.notices import Notices
from ebse_can.files.text import read_text

LARGEST_FILE = 64 * 2**20
_HEAD = 4096
_MARKS = {
    "arxml": re.compile(r"<(?:\w+:)?AUTOSAR\b"),
    "kcd": re.compile(r"<(?:\w+:)?NetworkDefinition\b"),
    "sym": re.compile(r"^[^\S\n]*FormatVersion\s*=", re.MULTILINE),
}
# What cantools would expand without bound: entities, and lengths or positions in the millions.
_BOUNDLESS = {
    "arxml": re.compile(r"<!ENTITY|(?:LENGTH|START-POSITION)>\s*+\d{7}"),
    "kcd": re.compile(r"""<!ENTITY|(?:length|offset)\s*+=\s*+["']\d{7}"""),
    "sym": re.compile(r"^(?:Len|DLC)=\d{7}|^(?:Var|Sig|Mux)=\S++(?: \w++)? (?:\d++,)?\d{7}", re.M),
}
_SYM_ID_RANGE = re.compile(r"^ID=([0-9A-Fa-f]{1,8})h\s*+-\s*+([0-9A-Fa-f]{1,8})h", re.MULTILINE)
_MOST_IDS_IN_RANGES = 10_000
_LONGEST_NUMBER_BITS = 512  # what a float can still scale


def load_database(path: Path, j1939: bool = False) -> Catalog:
    """`j1939` takes every 29-bit message as J1939, whether or not the file says so."""
    text = read_text(path, LARGEST_FILE).replace("\xa0", " ")  # as pasted from a web page
    if not text.strip():
        raise InputError(f"{path}: the file is empty. Give a DBC, KCD, SYM or ARXML file.")
    found = [kind for kind, mark in _MARKS.items() if mark.search(text[:_HEAD])]
    kind = found[0] if found else path.suffix.lower().removeprefix(".")
    if kind not in _MARKS:
        return parse_dbc(text, path, j1939)
    return _catalog(_other_messages(text, kind, path), Notices(path), j1939)


def parse_dbc(text: str, path: Path, j1939: bool = False) -> Catalog:
    logging.getLogger("cantools").setLevel(logging.ERROR)
    notices = Notices(path)
    return _catalog(dbc_messages(text, notices), notices, j1939)


def _other_messages(text: str, kind: str, path: Path) -> list[Message]:
    logging.getLogger("cantools").setLevel(logging.ERROR)
    excess, ids = _BOUNDLESS[kind].search(text), 0
    if kind == "sym":  # cantools takes only version 6, which extends version 5 and renames two keys
        text = re.sub(r"FormatVersion=5\.\d+", "FormatVersion=6.0", text, count=1) + "\n"
        text = re.sub(r"(?m)^enum +", "Enum=", re.sub(r"(?m)^DLC=", "Len=", text))
        for span in _SYM_ID_RANGE.finditer(text):
            ids += max(0, int(span[2], 16) - int(span[1], 16))
            excess = excess or (span if ids > _MOST_IDS_IN_RANGES else None)
    if excess:
        line = text.count("\n", 0, excess.start()) + 1
        raise InputError(
            f"{path}: line {line}: {excess[0][:60]!r} is past the limits, which allow no XML "
            f"entity, no length of a million, and {_MOST_IDS_IN_RANGES:,} IDs in ranges. Remove it."
        )
    try:  # not in strict mode, which many files from real vehicles fail
        database = cantools.database.load_string(text.lstrip(), kind, strict=False)
    except cantools.Error as error:
        detail = str(error).partition(": ")[2]
        raise InputError(
            f"{path}: not a valid {kind.upper()} file: {detail:.200}. Correct it there."
        ) from None
    assert isinstance(database, Database)
    return database.messages


def _catalog(messages: list[Message], notices: Notices, j1939: bool) -> Catalog:
    for message, name in zip(messages, _distinct([m.name for m in messages]), strict=True):
        if name != message.name:
            notices.add(
                "messages were renamed",
                f"two messages are called {message.name}. The one with the ID "
                f"{message.frame_id:#x} is shown as {name}.",
            )
            message.name = name
        if j1939 and not is_j1939(message):
            message.protocol = J1939
        _tidy_signals(message, notices)
    first: dict[tuple[int, bool], Message] = {}
    for message in messages:
        used = first.setdefault((message.frame_id, message.is_extended_frame), message)
        if used is not message:
            notices.add(
                "messages have the ID of another",
                f"{used.name} and {message.name} both have the ID {message.frame_id:#x}. "
                f"{used.name} is used, unless you ask for {message.name} by name.",
            )
    notices.sum_up()
    return Catalog(messages, notices.path)


def _tidy_signals(message: Message, notices: Notices) -> None:
    parts = [message, *(message.contained_messages or ())]
    changed = False
    for part in parts:
        for signal in [each for each in part.signals if not _is_number(each)]:
            notices.add(
                "signals are not numbers",
                f"{message.name}.{signal.name} is skipped: its length or scale fits no number.",
            )
            part.signals.remove(signal)
            changed = True
    signals = signals_of(message)
    for signal, name in zip(signals, _distinct([s.name for s in signals]), strict=True):
        if signal.minimum == signal.maximum == 0:  # however it was spelled, this means no range
            signal.minimum = signal.maximum = None
        if name != signal.name:
            notices.add(
                "signals were renamed",
                f"{message.name} has two signals called {signal.name}. The one at bit "
                f"{signal.start} is shown as {name}.",
            )
            signal.name, changed = name, True
    if changed:
        for part in parts:
            part.refresh()


def _is_number(signal: Signal) -> bool:
    fits = signal.length in (16, 32, 64) if signal.is_float else True
    factors = (signal.scale, signal.offset)
    return (
        fits
        and signal.start >= 0
        and 0 < signal.length <= _LONGEST_NUMBER_BITS
        and all(abs(factor) < 1e100 and math.isfinite(factor) for factor in factors)
    )


def _distinct(names: list[str]) -> Iterator[str]:
    """The names, with _2, _3 and so on after those that repeat."""
    taken = set(names)
    last: dict[str, int] = {}
    for name in names:
        new = name
        if name in last:
            while new in taken:
                last[name] += 1
                new = f"{name}_{last[name]}"
            taken.add(new)
        last.setdefault(name, 1)
        yield new
