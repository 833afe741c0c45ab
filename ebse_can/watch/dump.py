"""Frames as text, JSON lines or CSV, through any DBC."""

import csv
import io
import json
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property, partial
from typing import Any

import bitstruct
from cantools.database import DecodeError
from cantools.database.can import Database, Message
from cantools.database.utils import create_encode_decode_formats

from ebse_can.errors import InputError, suggest
from ebse_can.files.output import as_text_cell
from ebse_can.wire.dbc import identifiers
from ebse_can.wire.frame import Frame

CSV_HEADER = "time,id,name,signal,value,unit,note\n"
_REMEMBERED = 4096
_ERROR_CLASSES = (
    "transmit timeout",
    "lost arbitration",
    "controller problem",
    "protocol violation",
    "transceiver problem",
    "no acknowledgement",
    "bus-off",
    "bus error",
    "restarted",
    "error counters",
)


@dataclass(frozen=True)
class Filters:
    """A frame is shown if it passes each kind of filter that is given."""

    agents: list[str]
    messages: list[str]
    ids: list[range]


class _Known:
    """A DBC message, with whatever can be prepared for showing it."""

    def __init__(self, message: Message) -> None:
        self.message, self.name = message, message.name
        self.units = {s.name: s.unit or "" for s in message.signals}
        self.labels = {s.name: s.choices for s in message.signals if s.choices}
        self.has_floats = any(signal.is_float for signal in message.signals)
        self.json_head = f', "id": {message.frame_id}, "name": {json.dumps(message.name)}'
        self.text_head = f"  {_hex_id(message.frame_id, message.is_extended_frame)}  {self.name}  "
        self.length = message.length
        self._templates: dict[tuple[str, ...], str] = {}

    @cached_property
    def decode(self) -> Callable[[bytes], Any]:
        """What `Message.decode` gives. A plain message goes straight to cantools' unpackers."""
        message = self.message
        if message.is_multiplexed():
            return partial(message.decode_simple, decode_choices=False)
        formats, length = create_encode_decode_formats(message.signals, self.length), self.length
        orders = {signal.byte_order for signal in message.signals}
        big, little = formats.big_endian.unpack, formats.little_endian.unpack
        scaling = [(signal.name, signal.scale, signal.offset) for signal in message.signals]

        def decode(data: bytes) -> dict[str, float]:
            raw = big(data[:length]) if "big_endian" in orders else {}
            if "little_endian" in orders:
                raw |= little(data[length - 1 :: -1])
            return {name: raw[name] * scale + offset for name, scale, offset in scaling}

        return decode

    def text(self, signals: Mapping[str, float]) -> str:
        names = tuple(signals)
        if (template := self._templates.get(names)) is None:
            units = (_printable(self.units[name]).replace("%", "%%") for name in names)
            parts = [f"{n}=%.12g {unit}".rstrip() for n, unit in zip(names, units, strict=True)]
            template = self._templates[names] = ", ".join(parts)
        text = template % tuple(signals.values())
        if self.labels and (labels := self.named(signals)):
            text += "  [" + _printable(", ".join([f"{k}: {v}" for k, v in labels.items()])) + "]"
        return text

    def named(self, signals: Mapping[str, float]) -> dict[str, str]:
        """The names that the DBC gives to these signals' values."""
        found = {}
        for name, choices in self.labels.items():
            if name in signals and math.isfinite(signals[name]):
                conversion = self.message.get_signal_by_name(name).conversion
                raw = round((signals[name] - conversion.offset) / (conversion.scale or 1))
                if raw in choices:
                    found[name] = str(choices[raw])
        return found


class Dumper:
    """Turns a frame into the text to print, or into None if the filters hide it."""

    def __init__(self, database: Database, filters: Filters, style: str) -> None:
        self._filters = filters
        self._known = {(m.frame_id, m.is_extended_frame): _Known(m) for m in database.messages}
        self._allowed = _select(database, filters)
        styles: dict[str, Callable[[Frame, _Known | None, Any, str], str]] = {
            "text": _as_text,
            "json": _as_json,
            "csv": _as_csv,
        }
        self._render, self._style = styles[style], style
        # Buses repeat themselves, and all of a line but its time depends on the frame's bits.
        self._seen: dict[tuple[Any, ...], str | None] = {}

    def line(self, frame: Frame) -> str | None:
        key = frame[1:]
        if (body := self._seen.get(key, "")) == "":
            if len(self._seen) >= _REMEMBERED:
                self._seen.clear()
            body = self._seen[key] = self._body(frame)
        if body is None:
            return None
        if self._style == "text":
            return f"{frame.time_s:.6f}{body}"
        if self._style == "json":
            return f'{{"time": {frame.time_s:.6f}{body}'
        return body.replace("\0", f"{frame.time_s:.6f}")

    def _body(self, frame: Frame) -> str | None:
        known = None if frame.error else self._known.get((frame.id, frame.extended))
        if self._allowed is not None and (known is None or known.name not in self._allowed):
            return None
        ids = self._filters.ids
        if ids and (frame.error or not any(frame.id in each for each in ids)):
            return None
        signals: Any = {}
        if frame.error:
            classes = [name for bit, name in enumerate(_ERROR_CLASSES) if frame.id >> bit & 1]
            note = f"error frame: {', '.join(classes) or 'no class given'}"
        elif frame.remote:
            note = "remote frame"
        elif known is None:
            note = "unknown frame"
        elif len(frame.data) < known.length:
            note = f"short frame: {len(frame.data)} of {known.length} bytes"
        else:
            try:
                signals, note = known.decode(frame.data), ""
            except (DecodeError, bitstruct.Error, ValueError) as error:
                note = f"undecodable frame: {error}"
        return self._render(frame, known, signals, note)


def _select(database: Database, filters: Filters) -> set[str] | None:
    """The names of the messages that the filters on agents and names let through."""
    if not filters.agents and not filters.messages:
        return None
    messages = database.messages
    senders = sorted({sender for message in messages for sender in message.senders})
    agents = [name if name in senders else identifiers([name or "_"])[0] for name in filters.agents]
    for name in agents:
        if name not in senders:
            raise InputError(f"--agent {name}: it sends no message. {suggest(name, senders)}")
    names = [message.name for message in messages]
    for pattern in filters.messages:
        if not any(_matches(name, [pattern]) for name in names):
            raise InputError(f"--message {pattern}: no such message. {suggest(pattern, names)}")
    return {
        message.name
        for message in messages
        if (not agents or set(agents) & set(message.senders))
        and (not filters.messages or _matches(message.name, filters.messages))
    }


def _matches(name: str, patterns: Iterable[str]) -> bool:
    return any(fnmatchcase(name.casefold(), pattern.casefold()) for pattern in patterns)


def _printable(text: str) -> str:
    """A DBC's text must not steer the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def _hex_id(frame_id: int, extended: bool) -> str:
    return f"{frame_id:08X}" if extended else f"{frame_id:03X}"


def _as_text(frame: Frame, known: _Known | None, signals: Any, note: str) -> str:
    if known and not note:
        return f"{known.text_head}{known.text(signals)}\n"
    name = "ERR" if frame.error else _hex_id(frame.id, frame.extended)
    head = known.text_head if known else f"  {name}  "
    return f"{head}({note}) {frame.data.hex(' ').upper()}".rstrip() + "\n"


def _as_json(frame: Frame, known: _Known | None, signals: Any, note: str) -> str:
    head = known.json_head if known else f', "id": {frame.id}, "name": null'
    if known and not note:
        labels = known.named(signals) if known.labels else None
        if known.has_floats:  # JSON has no NaN
            signals = {k: v if math.isfinite(v) else None for k, v in signals.items()}
        tail = f', "labels": {json.dumps(labels)}' if labels else ""
        return f'{head}, "signals": {json.dumps(signals)}{tail}}}\n'
    return f'{head}, "signals": {{}}, "note": {json.dumps(note)}, "data": "{frame.data.hex()}"}}\n'


def _as_csv(frame: Frame, known: _Known | None, signals: Any, note: str) -> str:
    """A row per signal. NUL stands for the time, and cannot come from the DBC."""
    text = io.StringIO()
    writer, head = csv.writer(text, lineterminator="\n"), [f"0x{_hex_id(frame.id, frame.extended)}"]
    head.append(known.name if known else "")
    if known and signals:
        labels = known.named(signals)
        for name, value in signals.items():
            texts = known.units[name], labels.get(name, "")
            writer.writerow([*head, name, value, *(as_text_cell(_printable(t)) for t in texts)])
    else:
        writer.writerow([*head, "", "", "", f"{note} {frame.data.hex(' ')}".strip()])
    return "".join(f"\0,{line}" for line in text.getvalue().splitlines(keepends=True))
