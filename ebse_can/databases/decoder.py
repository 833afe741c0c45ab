"""A frame's bits as physical values.

cantools unpacks a message's signals in one pass, so it fails or errs where they overlap, or reach
past the frame. Here each signal is cut out by itself.
"""

import struct
from collections.abc import Collection
from typing import NamedTuple

from cantools.database import DecodeError
from cantools.database.can import Message, Signal
from cantools.database.utils import start_bit

_FLOATS = {16: struct.Struct("<e"), 32: struct.Struct("<f"), 64: struct.Struct("<d")}
_MOST_LENGTHS = 65


class Field(NamedTuple):
    """Where a signal is in the integer that `Decoder.decode` makes of a frame."""

    name: str
    shift: int
    mask: int
    sign: int  # the sign bit's value, or 0
    scale: float
    offset: float


class _Page(NamedTuple):
    """The signals that a frame of some length holds together."""

    fields: list[Field]
    floats: list[tuple[Field, struct.Struct]]
    multiplexers: list[tuple[Field, Signal, dict[int, "_Page"]]]


class Decoder:
    """Decodes the signals that fit in the frame. `only` limits it to those with these names."""

    def __init__(self, message: Message, only: Collection[str] | None = None) -> None:
        self._message = message
        self._children: dict[str | None, list[Signal]] = {}
        for signal in message.signals:
            if only is None or signal.name in only or signal.is_multiplexer:
                self._children.setdefault(signal.multiplexer_signal, []).append(signal)
        self._pages_of = {
            name: {page for signal in signals for page in signal.multiplexer_ids or ()}
            for name, signals in self._children.items()
        }
        self._roots: dict[int, _Page] = {}
        self._contained = {m.name: Decoder(m, only) for m in message.contained_messages or ()}

    def decode(self, data: bytes) -> tuple[dict[str, float], str]:
        """The values by name, and a note if the database does not explain the rest."""
        if self._contained:
            return self._decode_container(data)
        if (root := self._roots.get(len(data))) is None:
            if len(self._roots) > _MOST_LENGTHS:
                self._roots.clear()
            root = self._roots[len(data)] = self._page(self._children.get(None, []), len(data))
        # One integer serves both byte orders: the frame read forwards, and above it backwards.
        return self._decode(root, int.from_bytes(data + data[::-1], "little"), len(data))

    def fixed_fields(self) -> list[Field]:
        """The fields of a whole frame, if they are always the same and all integers."""
        page = self._page(self._children.get(None, []), self._message.length)
        return [] if page.floats or page.multiplexers or self._contained else page.fields

    def _decode(self, page: _Page, bits: int, length: int) -> tuple[dict[str, float], str]:
        values = {
            name: (((bits >> shift & mask) ^ sign) - sign) * scale + offset
            for name, shift, mask, sign, scale, offset in page.fields
        }
        for field, layout in page.floats:
            (raw,) = layout.unpack(
                (bits >> field.shift & field.mask).to_bytes(layout.size, "little")
            )
            values[field.name] = raw * field.scale + field.offset
        note = ""
        for field, signal, pages in page.multiplexers:
            number = ((bits >> field.shift & field.mask) ^ field.sign) - field.sign
            if number not in self._pages_of[field.name]:
                if number not in (signal.choices or ()):
                    note = f"unknown multiplexer value: {field.name} is {number}"
                continue
            if number not in pages:
                children = self._children[field.name]
                present = [each for each in children if number in (each.multiplexer_ids or ())]
                pages[number] = self._page(present, length)
            more, inner_note = self._decode(pages[number], bits, length)
            values |= more
            note = note or inner_note
        return values, note

    def _page(self, signals: list[Signal], length: int) -> _Page:
        page = _Page([], [], [])
        for signal in signals:
            if (end := start_bit(signal) + signal.length) > 8 * length:
                continue
            field = Field(
                signal.name,
                16 * length - end if signal.byte_order == "big_endian" else signal.start,
                (1 << signal.length) - 1,
                1 << signal.length - 1 if signal.is_signed else 0,
                signal.scale,
                signal.offset,
            )
            page.fields.append(field)  # a float too, to keep its place in the order
            if signal.is_float:
                page.floats.append((field, _FLOATS[signal.length]))
            elif signal.is_multiplexer and signal.name in self._children:
                page.multiplexers.append((field, signal, {}))
        return page

    def _decode_container(self, data: bytes) -> tuple[dict[str, float], str]:
        try:
            parts = self._message.unpack_container(data, allow_truncated=True)
        except DecodeError as error:
            return {}, f"undecodable frame: {error}"
        values: dict[str, float] = {}
        for part, payload in parts:
            if isinstance(part, Message):
                values |= self._contained[part.name].decode(bytes(payload))[0]
        return values, ""
