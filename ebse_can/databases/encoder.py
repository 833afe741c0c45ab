"""Values as a frame's bits. Each signal is put in by itself, as signals may overlap."""

import struct
from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

from cantools.database.can import Message, Signal
from cantools.database.utils import start_bit

from ebse_can.databases import j1939
from ebse_can.errors import InputError, suggest

Value: TypeAlias = float | str
"""A signal's physical value, or one of its labels."""

_FLOATS = {16: ("<e", 65504.0), 32: ("<f", 3.4e38), 64: ("<d", 1e308)}


def find_signal(message: Message, name: str) -> Signal:
    """`name` may have the message's name before it."""
    known = {signal.name: signal for signal in message.signals}
    if (signal := known.get(name.removeprefix(f"{message.name}."))) is None:
        raise InputError(f"{message.name} has no signal {name!r}. {suggest(name, known)}")
    return signal


def _place(signal: Signal, length: int) -> tuple[int, Literal["big", "little"]]:
    if signal.byte_order == "big_endian":
        return 8 * length - start_bit(signal) - signal.length, "big"
    return signal.start, "little"


def fits(signal: Signal, length: int) -> bool:
    return start_bit(signal) + signal.length <= 8 * length


def get_bits(signal: Signal, data: bytes) -> int:
    shift, order = _place(signal, len(data))
    return int.from_bytes(data, order) >> shift & (1 << signal.length) - 1


def put_bits(signal: Signal, data: bytes, raw: float) -> bytes:
    """The frame with this raw value in the signal's place."""
    if signal.is_float:
        layout, largest = _FLOATS[signal.length]
        raw = int.from_bytes(struct.pack(layout, min(max(raw, -largest), largest)), "little")
    (shift, order), mask = _place(signal, len(data)), (1 << signal.length) - 1
    bits = int.from_bytes(data, order) & ~(mask << shift) | (int(raw) & mask) << shift
    return bits.to_bytes(len(data), order)


def raw_limits(signal: Signal) -> tuple[int, int]:
    lowest = -(1 << signal.length - 1) if signal.is_signed else 0
    return lowest, lowest + (1 << signal.length) - 1


def nearest_raw(message: Message, signal: Signal, value: float) -> float:
    """The nearest that the signal's stated range and its width allow, short of reserved codes."""
    if signal.minimum is not None and signal.maximum is not None:
        value = min(max(value, signal.minimum), signal.maximum)
    raw = (value - signal.offset) / signal.scale
    if signal.is_float:
        return raw
    lowest, highest = raw_limits(signal)
    if signal.length >= 8 and (reserved := j1939.first_reserved_code(message, signal)):
        highest = reserved - 1
    return min(max(round(raw), lowest), highest)


def exact_raw(signal: Signal, value: Value) -> float:
    """For a value that the user has written. Raises InputError if the signal cannot have it."""
    if isinstance(value, str):
        labels = {str(label): raw for raw, label in (signal.choices or {}).items()}
        if value not in labels:
            cure = suggest(value, labels) if labels else "Give a number."
            raise InputError(f"{signal.name} has no value {value!r}. {cure}")
        return labels[value]
    raw, (lowest, highest) = (value - signal.offset) / signal.scale, raw_limits(signal)
    if signal.is_float:
        return raw
    if not lowest - 0.5 < raw < highest + 0.5:
        ends = sorted(each * signal.scale + signal.offset for each in (lowest, highest))
        raise InputError(f"{signal.name} cannot be {value:g}. Give {ends[0]:g} to {ends[1]:g}.")
    return round(raw)


def page_of(message: Message, signal: Signal) -> dict[str, int]:
    """The values of the multiplexers under which a frame holds this signal."""
    page: dict[str, int] = {}
    while (name := signal.multiplexer_signal) and signal.multiplexer_ids and name not in page:
        page[name], signal = min(signal.multiplexer_ids), find_signal(message, name)
    return page


def encode(message: Message, raw: Mapping[str, float]) -> bytes:
    """Signals that are not given have their start values. On J1939 the rest is "not available"."""
    data = (b"\xff" if j1939.is_j1939(message) else b"\0") * message.length
    values = {signal.name: _start_value(message, signal) for signal in message.signals} | dict(raw)
    for signal in sorted(message.signals, key=lambda each: each.name in raw):
        value = values[signal.name]
        if value is not None and fits(signal, len(data)) and _is_present(message, signal, values):
            data = put_bits(signal, data, value)
    return data


def _is_present(message: Message, signal: Signal, values: Mapping[str, float | None]) -> bool:
    for _ in message.signals:
        if not (name := signal.multiplexer_signal):
            break
        if values.get(name) not in (signal.multiplexer_ids or ()):
            return False
        signal = find_signal(message, name)
    return True


def _start_value(message: Message, signal: Signal) -> float | None:
    if signal.raw_initial is not None:
        return signal.raw_initial
    if j1939.is_j1939(message):
        is_nmea_signed = j1939.is_nmea_2000(message) and signal.is_signed and not signal.is_float
        return raw_limits(signal)[1] if is_nmea_signed else None
    return float(_attribute(signal, "GenSigStartValue") or 0)


def switches_bit_rate(message: Message) -> bool:
    return message.is_fd and str(_attribute(message, "CANFD_BRS")) == "1"


def _attribute(owner: Message | Signal, name: str) -> Any:
    """Its own value, or else the DBC's default. cantools gives only the first, and as an index."""
    if not owner.dbc or not (definition := owner.dbc.attribute_definitions.get(name)):
        return None
    if (own := owner.dbc.attributes.get(name)) is None:
        return definition.default_value
    return dict(enumerate(definition.choices or ())).get(own.value, own.value)  # type: ignore[arg-type]
