"""Payloads to bytes and back.

The DBC and the codec are made from the same fields, and a property test holds the codec to what
cantools reads from the DBC. It does not call cantools, whose checks and scaling cost four times
the unpacking, and which a daemon then need not load.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

from ebse_can.wire.messages import SEQUENCE_BITS, Field, Kind, Message, width
from ebse_can.wire.payloads import (
    Data,
    Failures,
    Heartbeat,
    KeepAlive,
    Payload,
    Request,
    RoundStep,
    StatePage,
    Sync,
)

try:
    import bitstruct.c as bitstruct
except ImportError:  # it was installed with no compiler
    import bitstruct

_new = tuple.__new__  # skips the Python-level constructor of a named tuple
_FLAT: dict[Kind, Callable[..., Payload]] = {
    Kind.SYNC: Sync,
    Kind.REQUEST: Request,
    Kind.ROUND: RoundStep,
    Kind.FAILURES: Failures,
    Kind.KEEP_ALIVE: KeepAlive,
    Kind.HEARTBEAT: Heartbeat,
}


class _Layout:
    """Little-endian fields from bit 0. bitstruct is big-endian, so everything is reversed."""

    def __init__(self, fields: Sequence[Field], length: int) -> None:
        padding = 8 * length - width(fields)
        codes = [f"{'f' if f.is_float else 's' if f.signed else 'u'}{f.bits}" for f in fields]
        self._packer = bitstruct.compile("".join([f"p{padding}"] * bool(padding) + codes[::-1]))
        self._length = length

    def pack(self, values: tuple[Any, ...]) -> bytes:
        packed: bytes = self._packer.pack(*values[::-1])
        return packed[::-1]

    def unpack(self, data: bytes) -> tuple[Any, ...] | None:
        return self._packer.unpack(data[::-1])[::-1] if len(data) == self._length else None


class _PagedLayout:
    """The last fixed field picks the page that follows."""

    def __init__(self, message: Message) -> None:
        fixed = message.header + message.body
        self._fixed, self._selector = _Layout(fixed, message.length), len(fixed) - 1
        self._pages = [_Layout(fixed + page, message.length) for page in message.pages]

    def pack(self, values: tuple[Any, ...]) -> bytes:
        page: int = values[self._selector]
        return self._pages[page].pack(values)

    def unpack(self, data: bytes) -> tuple[Any, ...] | None:
        fixed = self._fixed.unpack(data)
        if fixed is None or (page := int(fixed[-1])) >= len(self._pages):
            return None
        return self._pages[page].unpack(data)


class _FlatCoder:
    def __init__(self, message: Message) -> None:
        self._layout = _Layout(message.header + message.body, message.length)
        self._payload = _FLAT[message.kind]

    def encode(self, payload: Any) -> bytes:
        return self._layout.pack(payload)

    def decode(self, data: bytes) -> Payload | None:
        values = self._layout.unpack(data)
        return None if values is None else self._payload(*values)


class _DataCoder:
    """Tuned: most frames are these, and shifting one integer is quicker than bitstruct here."""

    def __init__(self, message: Message) -> None:
        self._length, self._tick_mask = message.length, (1 << message.header[1].bits) - 1
        self._fields: list[tuple[int, int, int, int, int]] = []  # shift, mask, sign, low, high
        shift = width(message.header)
        for each in message.body:
            mask, sign = (1 << each.bits) - 1, each.signed << each.bits - 1
            high = mask if each.high is None else each.high
            self._fields.append((shift, mask, sign, each.low - sign, high))
            shift += each.bits

    def encode(self, payload: Any) -> bytes:
        seq, tick, values = payload
        word: int = seq | tick << SEQUENCE_BITS
        for (shift, _, sign, low, _), value in zip(self._fields, values, strict=True):
            word |= (value - low ^ sign) << shift
        return word.to_bytes(self._length, "little")

    def decode(self, data: bytes) -> Payload | None:
        if len(data) != self._length:
            return None
        word, values = int.from_bytes(data, "little"), []
        for shift, mask, sign, low, high in self._fields:
            if (value := (word >> shift & mask ^ sign) + low) > high:
                return None
            values.append(value)
        return _new(Data, (data[0], word >> SEQUENCE_BITS & self._tick_mask, tuple(values)))


class _PagedDataCoder:
    def __init__(self, message: Message) -> None:
        self._layout = _PagedLayout(message)

    def encode(self, payload: Any) -> bytes:
        return self._layout.pack((payload.seq, payload.tick, *payload.values))

    def decode(self, data: bytes) -> Payload | None:
        if (values := self._layout.unpack(data)) is None:
            return None
        seq, tick, *body = values
        return Data(seq, tick, tuple(body))


class _StateCoder:
    def __init__(self, message: Message) -> None:
        self._layout = _PagedLayout(message)

    def encode(self, payload: Any) -> bytes:
        return self._layout.pack((payload.seq, payload.tick, payload.page, *payload.values))

    def decode(self, data: bytes) -> Payload | None:
        if (values := self._layout.unpack(data)) is None:
            return None
        seq, tick, page, *floats = values
        return StatePage(seq, tick, page, tuple(floats))


_Coder = _FlatCoder | _DataCoder | _PagedDataCoder | _StateCoder


class Codec:
    def __init__(self, messages: Sequence[Message]) -> None:
        # All agents' housekeeping has one shape, so one coder serves each kind.
        shared: dict[Kind, _Coder] = {}
        self._coders: dict[Message, _Coder] = {}
        for message in messages:
            if message.is_data:
                self._coders[message] = (_PagedDataCoder if message.pages else _DataCoder)(message)
                continue
            if message.kind not in shared:
                shared[message.kind] = (_StateCoder if message.pages else _FlatCoder)(message)
            self._coders[message] = shared[message.kind]
        self.decoders = {message: coder.decode for message, coder in self._coders.items()}

    def remember(self) -> None:
        """For simulated agents, which share one codec and all hear the same frames."""
        for message, coder in self._coders.items():
            self.decoders[message] = lru_cache(max(4, len(message.pages)))(coder.decode)

    def encode(self, message: Message, payload: Payload) -> bytes:
        return self._coders[message].encode(payload)

    def decode(self, message: Message, data: bytes) -> Payload | None:
        """None if the length is wrong, or a value is out of its range."""
        return self.decoders[message](data)
