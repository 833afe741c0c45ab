"""One signal of a database as a measurement, from a log or from a live bus."""

import math
from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple

from ebse_can.databases import j1939
from ebse_can.databases.catalog import Catalog
from ebse_can.databases.decoder import Decoder
from ebse_can.databases.integrity import Checks, Condition, FrameCheck, Unused, under_key, unused
from ebse_can.databases.validity import Validity
from ebse_can.errors import InputError
from ebse_can.wire.addresses import parse_address
from ebse_can.wire.frame import Frame

_REMEMBERED_IDS = 4096


class Sample(NamedTuple):
    value: float  # NaN if it is missing
    missing: str | None  # why
    source: int | None  # the J1939 source address


class Measurement:
    """`name` is [MESSAGE.]SIGNAL[@SOURCE]. Without that, `sources` limits the J1939 senders."""

    def __init__(
        self, catalog: Catalog, name: str, sources: Collection[int] = (), use_range: bool = True
    ) -> None:
        name, mark, address = name.partition("@")
        self._catalog = catalog
        self.message, self.signal = catalog.signal(name)
        self.name = f"{self.message.name}.{self.signal.name}"
        self.is_j1939 = j1939.is_j1939(self.message)
        if mark and not self.is_j1939:
            raise InputError(
                f"{catalog.path}: {self.message.name} is not a J1939 message, so it has no source "
                f"address. Remove @{address}, or give --j1939."
            )
        self.sources = {parse_address(address)} if mark else set(sources)
        self.validity = Validity(self.message, self.signal, use_range)
        self.has_id = lru_cache(_REMEMBERED_IDS)(self._has_id)
        self.apply(Checks())

    def apply(self, checks: Checks) -> None:
        """From now on, go by the message's counter, checksum and validity flags."""
        self._checks, self.check = checks, FrameCheck(self.message, checks)
        with under_key("valid_when"):
            self._flags = Condition(self.message, checks.valid_when)
        self._decoder = Decoder(self.message, {s.name for s in (self.signal, *self._flags.signals)})

    def unused(self, measured: Collection[str] = ()) -> list[Unused]:
        """The checks that the message seems to offer. `measured` are signals that are read."""
        keys = [k for k in ("counter", "checksum", "valid_when") if not getattr(self._checks, k)]
        in_use = [s.name for s in (self.signal, *self.check.signals, *self._flags.signals)]
        return list(unused(self.message, keys, {*in_use, *measured}))

    def _has_id(self, frame_id: int, extended: bool) -> bool:
        """Whether frames with this ID are of our message, from whatever source."""
        found = self._catalog.message(frame_id, extended)
        return found is not None and self._catalog.ids[found.name] == (
            self.message.frame_id,
            self.message.is_extended_frame,
        )

    def take(self, frame: Frame) -> Sample | None:
        """None if the frame does not carry the signal, or is dropped."""
        if frame.error or frame.remote or not self.has_id(frame.id, frame.extended):
            return None
        source = j1939.source_address(frame.id) if self.is_j1939 else None
        if source is not None and self.sources and source not in self.sources:
            return None
        if not self.check.passes(frame):
            return None
        values = self._decoder.decode(frame.data)[0]
        if (value := values.get(self.signal.name)) is None:
            return None
        unmet = self._flags.unmet(values)
        missing = f"not valid by {unmet[0].name}" if unmet else self.validity.why(value)
        return Sample(math.nan if missing else float(value), missing, source)
