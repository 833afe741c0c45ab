"""Other people's DBC files."""

import logging
from pathlib import Path

import cantools
from cantools.database.can import Database, Message, Signal

from ebse_can.errors import InputError, suggest
from ebse_can.files.text import read_text

_MAX_BYTES = 64 * 2**20


def load_dbc(path: Path) -> Database:
    return parse_dbc(read_text(path, _MAX_BYTES), path)


def parse_dbc(text: str, path: Path) -> Database:
    """Not in strict mode, which many files from real vehicles fail."""
    logging.getLogger("cantools").setLevel(logging.ERROR)
    try:
        database = cantools.database.load_string(text, "dbc", strict=False)
    except cantools.Error as error:
        detail = str(error).removeprefix("DBC: ")
        raise InputError(
            f"{path}: not a valid DBC file: {detail:.200}. Correct it there."
        ) from None
    assert isinstance(database, Database)
    return database


def find_signal(database: Database, path: Path, name: str) -> tuple[Message, Signal]:
    """`name` is MESSAGE.SIGNAL, or a signal's name if only one message has it."""
    every = {f"{m.name}.{s.name}": (m, s) for m in database.messages for s in m.signals}
    found = (
        [name]
        if name in every
        else [full for full in every if name.lower() in (full.lower(), full.lower().split(".")[1])]
    )
    if len(found) > 1:
        raise InputError(f"{path}: several signals are called {name!r}. Use {' or '.join(found)}.")
    if not found:
        known = every if "." in name else {full.split(".")[1] for full in every}
        raise InputError(f"{path}: no signal {name!r}. {suggest(name, sorted(known))}")
    return every[found[0]]


def decode_or_none(message: Message, data: bytes) -> dict[str, float] | None:
    """Physical values, or None for a frame that is short or has an unknown multiplexer."""
    try:
        return message.decode_simple(data, decode_choices=False)  # type: ignore[return-value]
    except (cantools.database.DecodeError, ValueError):
        return None
