"""Values to bytes and back, through cantools and the messages of the network's DBC."""

from collections.abc import Sequence
from operator import add, itemgetter, sub
from typing import Any, TypeAlias

from cantools.database import DecodeError

from ebse_can.network.model import Network
from ebse_can.wire.dbc import signal_names, to_cantools
from ebse_can.wire.messages import Kind, Message

Values: TypeAlias = tuple[Any, ...]
"""A message's fields in order: counts and other integers, and floats on a STATE page."""

_REMEMBERED = 256


class _Coder:
    def __init__(self, message: Message, network: Network) -> None:
        self._dbc = to_cantools(message, network)
        fields = message.header + message.body
        names = signal_names(message)
        self._names, paged = names[: len(fields)], iter(names[len(fields) :])
        self._pages = [[next(paged) for _ in page] for page in message.pages]
        self._pick = itemgetter(*self._names)
        self._lows = [each.low for each in fields] if any(f.low for f in fields) else None
        self._highs = [(i, each.high) for i, each in enumerate(fields) if each.high is not None]

    def encode(self, values: Values) -> bytes:
        names = self._names
        if self._pages:
            names = names + self._pages[values[len(names) - 1]]
        raw = map(sub, values, self._lows) if self._lows else values
        return self._dbc.encode(dict(zip(names, raw, strict=True)), scaling=False, strict=False)

    def decode(self, data: bytes) -> Values | None:
        try:
            signals = self._dbc.decode_simple(data, decode_choices=False, scaling=False)
        except DecodeError:  # a page that does not exist
            return None
        values: Values = self._pick(signals)
        if self._pages:
            return values + tuple(signals[name] for name in self._pages[values[-1]])
        if self._lows:
            values = tuple(map(add, values, self._lows))
        for i, high in self._highs:
            if values[i] > high:
                return None
        return values


class Codec:
    def __init__(self, network: Network, messages: Sequence[Message]) -> None:
        # All agents' housekeeping has one shape, so one coder serves each kind.
        shared: dict[Kind, _Coder] = {}
        self._coders: dict[Message, _Coder] = {}
        for message in messages:
            coder = shared.get(message.kind) or _Coder(message, network)
            if message.kind > Kind.INPUT:
                shared[message.kind] = coder
            self._coders[message] = coder
        self._recent: dict[tuple[Message, bytes], Values | None] = {}

    def encode(self, message: Message, values: Values) -> bytes:
        return self._coders[message].encode(values)

    def decode(self, message: Message, data: bytes) -> Values | None:
        """The values, or None if the length is wrong or a value is out of its range."""
        key = message, data
        values = self._recent.get(key)  # simulated agents share a codec, and hear the same frames
        if values is None and len(data) == message.length:
            if len(self._recent) >= _REMEMBERED:
                self._recent.clear()
            values = self._recent[key] = self._coders[message].decode(data)
        return values
