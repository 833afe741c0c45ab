"""Payloads to bytes and back.

The DBC and the codec are made from the same fields, and a property test holds the codec to what
cantools reads from the DBC. It calls bitstruct, as cantools does, because cantools' checks and
scaling cost four times the unpacking, and a daemon then need not load it.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from operator import add, sub
from typing import Any

from ebse_can.wire.messages import Field, Kind, Message, width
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
        self._lows = [each.low for each in fields] if any(f.low for f in fields) else None
        self._highs = [(i, each.high) for i, each in enumerate(fields) if each.high is not None]

    def pack(self, values: tuple[Any, ...]) -> bytes:
        raw = tuple(map(sub, values, self._lows)) if self._lows else values
        packed: bytes = self._packer.pack(*raw[::-1])
        return packed[::-1]

    def unpack(self, data: bytes) -> tuple[Any, ...] | None:
        if len(data) != self._length:
            return None
        values: tuple[Any, ...] = self._packer.unpack(data[::-1])[::-1]
        if self._lows:
            values = tuple(map(add, values, self._lows))
        for i, high in self._highs:
            if values[i] > high:
                return None
        return values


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
    def __init__(self, message: Message) -> None:
        fields = message.header + message.body
        self._layout = _PagedLayout(message) if message.pages else _Layout(fields, message.length)

    def encode(self, payload: Any) -> bytes:
        return self._layout.pack((payload.seq, payload.tick, *payload.values))

    def decode(self, data: bytes) -> Payload | None:
        values = self._layout.unpack(data)
        return None if values is None else Data(values[0], values[1], values[2:])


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


_Coder = _FlatCoder | _DataCoder | _StateCoder


class Codec:
    def __init__(self, messages: Sequence[Message]) -> None:
        # All agents' housekeeping has one shape, so one coder serves each kind.
        shared: dict[Kind, _Coder] = {}
        self._coders: dict[Message, _Coder] = {}
        for message in messages:
            if message.is_data:
                self._coders[message] = _DataCoder(message)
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
