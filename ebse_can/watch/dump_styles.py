"""How `dump` writes a frame, from after its time to the end of its line."""

import csv
import io
import json
import math
from collections.abc import Callable, Mapping
from functools import lru_cache

from cantools.database.can import Message

from ebse_can.databases import Decoder, j1939
from ebse_can.databases.catalog import signals_of
from ebse_can.databases.validity import Validity
from ebse_can.files.output import as_text_cell

CSV_HEADER = "time,id,name,signal,value,unit,note,channel\n"
_REMEMBERED_PAGES = 256


class Known:
    """A message of the database, with whatever can be prepared for showing it."""

    def __init__(self, message: Message) -> None:
        signals = signals_of(message)
        self.name, self.is_j1939 = message.name, j1939.is_j1939(message)
        self.length = 0 if message.is_container else message.length
        self.decoder = Decoder(message)
        self.units = {signal.name: signal.unit or "" for signal in signals}
        self.has_floats = any(signal.is_float for signal in signals)
        self.validity = {signal.name: Validity(message, signal) for signal in signals}
        self.page = lru_cache(_REMEMBERED_PAGES)(self._page)

    def _page(self, names: tuple[str, ...]) -> "_Page":
        return _Page({name: self.validity[name] for name in names}, self.units)


class _Page:
    """The same for the signals that one frame holds."""

    def __init__(self, validity: Mapping[str, Validity], units: Mapping[str, str]) -> None:
        def literal(text: str) -> str:
            return printable(text).replace("%", "%%")

        parts = (f"{literal(name)}=%.12g {literal(units[name])}".rstrip() for name in validity)
        self.template = ", ".join(parts)
        self._labelled = [(name, each.labels) for name, each in validity.items() if each.labels]
        self._checked = [(name, each) for name, each in validity.items() if each.can_fail]
        self.is_plain = not self._labelled and not self._checked

    def labels(self, signals: Mapping[str, float]) -> dict[str, str]:
        """The names that the database gives to these signals' values."""
        return {name: by[signals[name]] for name, by in self._labelled if signals[name] in by}

    def missing(self, signals: Mapping[str, float]) -> dict[str, str]:
        """Why some of these values would not serve as measurements."""
        return {
            name: why
            for name, each in self._checked
            if (each.codes or not each.low < signals[name] < each.high)
            and (why := each.why(signals[name]))
        }


class Heading:
    """What all frames with one ID on one channel have in common."""

    def __init__(
        self,
        frame_id: int,
        extended: bool,
        error: bool,
        channel: str,
        known: Known | None,
        text_has_channel: bool,
    ) -> None:
        self.id, self.error = frame_id, error
        self.known, name = known, known.name if known else None
        hex_id = f"{frame_id:08X}" if extended else f"{frame_id:03X}"
        keys: dict[str, object] = {"id": frame_id, "name": name, "channel": channel or None}
        words = [channel if text_has_channel else None, "ERR" if error else hex_id, name]
        if known and known.is_j1939:
            source, destination = (
                j1939.source_address(frame_id),
                j1939.destination_address(frame_id),
            )
            keys |= {"pgn": j1939.pgn(frame_id), "source_address": source}
            words.append(f"from 0x{source:02X}")
            if destination is not None:
                keys["destination_address"] = destination
                words[-1] = f"{words[-1]} to 0x{destination:02X}"
        self.json = f", {json.dumps(keys)[1:-1]}"
        self.text = printable(f"  {'  '.join(filter(None, words))}  ")
        self.cells = [f"0x{hex_id}", _cell(name or "")]
        self.channel_cell = _cell(channel)


def printable(text: str) -> str:
    """A file's text must not steer the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def _cell(text: str) -> str:
    return as_text_cell(printable(text))


def _as_text(heading: Heading, data: bytes, signals: dict[str, float], note: str) -> str:
    text = ""
    if signals and heading.known:
        page = heading.known.page(tuple(signals))
        text = page.template % tuple(signals.values())
        if not page.is_plain and (remarks := page.missing(signals) | page.labels(signals)):
            text += "  [" + printable(", ".join([f"{k}: {v}" for k, v in remarks.items()])) + "]"
    if note:
        text = f"{text}  ({printable(note)}) {data.hex(' ').upper()}".strip()
    return f"{heading.text}{text}\n"


def _as_json(heading: Heading, data: bytes, signals: dict[str, float], note: str) -> str:
    tail = ""
    if signals and heading.known:
        page = heading.known.page(tuple(signals))
        if not page.is_plain:
            for key, found in (
                ("labels", page.labels(signals)),
                ("missing", page.missing(signals)),
            ):
                tail += f', "{key}": {json.dumps(found)}' if found else ""
    if note:
        tail += f', "note": {json.dumps(note)}, "data": "{data.hex()}"'
    shown: Mapping[str, float | None] = signals
    if heading.known and heading.known.has_floats:  # JSON has no NaN
        shown = {name: value if math.isfinite(value) else None for name, value in signals.items()}
    return f'{heading.json}, "signals": {json.dumps(shown)}{tail}}}\n'


def _as_csv(heading: Heading, data: bytes, signals: dict[str, float], note: str) -> str:
    """A row per signal, and one for a note. NUL stands for the time: no cell can hold it."""
    text = io.StringIO()
    rows: list[list[object]] = []
    if signals and (known := heading.known):
        page = known.page(tuple(signals))
        remarks = page.missing(signals) | page.labels(signals)
        for name, value in signals.items():
            rows.append(
                [_cell(name), value, _cell(known.units[name]), _cell(remarks.get(name, ""))]
            )
    if note or not rows:
        rows.append(["", "", "", _cell(f"{note} {data.hex(' ')}".strip())])
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([*heading.cells, *row, heading.channel_cell] for row in rows)
    return "".join(f"\0,{line}" for line in text.getvalue().splitlines(keepends=True))


STYLES: dict[str, Callable[[Heading, bytes, dict[str, float], str], str]] = {
    "text": _as_text,
    "json": _as_json,
    "csv": _as_csv,
}
