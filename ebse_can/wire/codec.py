"""Values to bytes and back, through cantools and the messages of the network's DBC."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from operator import add, itemgetter, sub
from typing import Any, TypeAlias

from cantools.database import DecodeError
from cantools.database.utils import create_encode_decode_formats

from ebse_can.network.model import Network
from ebse_can.wire.dbc import signal_names, to_cantools
from ebse_can.wire.messages import Kind, Message

Values: TypeAlias = tuple[Any, ...]
"""A message's fields in order: counts and other integers, and floats on a STATE page."""


class _Plain:
    """Calls the packer that cantools compiles for the message.

    `Message.decode` runs the same one, inside checks and scaling that we do not need and that cost
    four times as much.
    """

    def __init__(self, message: Message, network: Network) -> None:
        signals, fields = to_cantools(message, network).signals, message.header + message.body
        packer = create_encode_decode_formats(signals, message.length).little_endian
        self._pack, self._unpack, self._length = packer.pack, packer.unpack, message.length
        self._names = signal_names(message)
        self._pick = itemgetter(*self._names)
        self._lows = [each.low for each in fields] if any(f.low for f in fields) else None
        self._highs = [(i, each.high) for i, each in enumerate(fields) if each.high is not None]

    def encode(self, values: Values) -> bytes:
        raw = map(sub, values, self._lows) if self._lows else values
        packed: bytes = self._pack(dict(zip(self._names, raw, strict=True)))
        return packed[::-1]

    def decode(self, data: bytes) -> Values | None:
        if len(data) != self._length:
            return None
        values: Values = self._pick(self._unpack(data[::-1]))
        if self._lows:
            values = tuple(map(add, values, self._lows))
        for i, high in self._highs:
            if values[i] > high:
                return None
        return values


class _Paged:
    def __init__(self, message: Message, network: Network) -> None:
        self._dbc, names = to_cantools(message, network), iter(signal_names(message))
        fixed = [next(names) for _ in message.header + message.body]
        self._selector, self._selector_at = fixed[-1], len(fixed) - 1
        self._pages = [fixed + [next(names) for _ in page] for page in message.pages]

    def encode(self, values: Values) -> bytes:
        signals = dict(zip(self._pages[values[self._selector_at]], values, strict=True))
        return self._dbc.encode(signals, scaling=False, strict=False)

    def decode(self, data: bytes) -> Values | None:
        try:
            signals: Any = self._dbc.decode_simple(data, False, scaling=False, allow_excess=False)
        except DecodeError:  # the wrong length, or a page that does not exist
            return None
        return tuple([signals[name] for name in self._pages[signals[self._selector]]])


class Codec:
    """A decoder gives None if the length is wrong or a value is out of its range."""

    def __init__(self, network: Network, messages: Sequence[Message]) -> None:
        # All agents' housekeeping has one shape, so one coder serves each kind.
        shared: dict[Kind, _Plain | _Paged] = {}
        self.encoders: dict[Message, Callable[[Values], bytes]] = {}
        self.decoders: dict[Message, Callable[[bytes], Values | None]] = {}
        for message in messages:
            coder = shared.get(message.kind)
            coder = coder or (_Paged if message.pages else _Plain)(message, network)
            if message.kind > Kind.INPUT:
                shared[message.kind] = coder
            self.encoders[message], self.decoders[message] = coder.encode, coder.decode

    def remember(self) -> None:
        """For simulated agents, which share one codec and all hear the same frames."""
        for message, decode in self.decoders.items():
            if not hasattr(decode, "cache_info"):
                self.decoders[message] = lru_cache(max(4, len(message.pages)))(decode)

    def encode(self, message: Message, values: Values) -> bytes:
        return self.encoders[message](values)

    def decode(self, message: Message, data: bytes) -> Values | None:
        return self.decoders[message](data)
