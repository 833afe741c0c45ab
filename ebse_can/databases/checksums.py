"""The checksums that devices put in their frames."""

import importlib
import operator
import re
import sys
from collections.abc import Callable
from functools import cache, reduce
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

from cantools.database.can import Message, Signal
from crccheck import crc
from pydantic import BeforeValidator, Field

from ebse_can.databases.encoder import find_signal, fits, put_bits
from ebse_can.errors import InputError, missing_extra, suggest
from ebse_can.files.tables import Table

_Compute: TypeAlias = Callable[[int, bytes], int]
_Word = Annotated[int, Field(ge=0, le=0xFFFF)]
_DataIds = Annotated[
    list[Annotated[int, Field(ge=0, le=0xFFFFFFFF)]],
    BeforeValidator(lambda value: value if isinstance(value, list) else [value]),
]


class ChecksumTable(Table):
    signal: str
    kind: str
    polynomial: _Word | None = None
    initial: _Word = 0
    final_xor: _Word = 0
    reflected: bool = False
    last_byte_first: bool = False
    data_id: _DataIds = []
    data_id_mode: Literal["both", "alt", "low", "nibble"] = "both"


def _id_bytes(frame_id: int) -> bytes:
    return frame_id.to_bytes(4, "little")


def _tsc1(frame_id: int, data: bytes) -> int:
    """SPN 4207."""
    total = sum(data + _id_bytes(frame_id))
    return (total >> 6 & 3) + (total >> 3) + total & 7


def _xbr(frame_id: int, data: bytes) -> int:
    """SPN 3188."""
    total = sum(data + _id_bytes(frame_id))
    return (total >> 4) + total & 0xF


def _comma_body(frame_id: int, data: bytes) -> int:
    return int(crc.Crc(8, 0xD5, 0xFF).calc(data[-2::-1]))


# These are given the whole frame, with zeros in the checksum's place.
_OF_MAKERS: dict[str, _Compute] = {
    "j1939_tsc1": _tsc1,
    "j1939_xbr": _xbr,
    "toyota": lambda frame_id, data: sum(data + _id_bytes(frame_id)) + len(data),
    "comma_body": _comma_body,
}
_SUMS: dict[str, Callable[[bytes], int]] = {
    "sum": sum,
    "negated_sum": lambda data: -sum(data),
    "xor": lambda data: reduce(operator.xor, data, 0),
}
_OWN_CRCS = {"crc8": 8, "crc16": 16}
# By profile: how many bytes of its header come before the CRC.
_E2E = {f"e2e_p{n:02}": 8 * (n == 4) for n in (1, 2, 4, 5, 6, 7, 11)}
_COUNTER_TOPS = {"j1939_tsc1": 7, "e2e_p01": 14, "e2e_p11": 14}


@cache
def _named_crcs() -> dict[str, Any]:
    """The catalogue's CRC-8/SAE-J1850 is crc8_sae_j1850."""
    return {
        re.sub(r"\W", "_", name.lower().replace("-", "", 1)): each
        for each in crc.ALLCRCCLASSES
        for name in each._names
        if name.startswith(("CRC-8/", "CRC-16/"))
    }


class Checksum:
    """`folder` is where a function of the user's is looked for. Raises InputError."""

    def __init__(self, table: ChecksumTable, message: Message, folder: Path) -> None:
        self.table, self.signal = table, find_signal(message, table.signal)
        self.counter_top = _COUNTER_TOPS.get(table.kind)  # where the standard fixes it
        if self.signal.is_float or not fits(self.signal, message.length):
            raise InputError(f"{self.signal.name} cannot hold a checksum. Name another signal.")
        ones = put_bits(self.signal, bytes(message.length), -1)
        self._own_bytes = [i for i, byte in enumerate(ones) if byte == 0xFF]
        self._protect: Callable[[bytearray], None] | None = None
        if table.kind in _E2E:
            self._allow("data_id", "data_id_mode")
            self._protect = _e2e(table, message, min(self._own_bytes, default=0))
        else:
            self._compute = self._choose(folder)
        try:
            self.seal(message.frame_id, bytes(message.length))
        except ValueError as error:
            raise InputError(f"{error} Check it against {message.name}.") from None

    def _allow(self, *keys: str) -> None:
        if extra := self.table.model_fields_set - {"signal", "kind", *keys}:
            raise InputError(f"the kind {self.table.kind} takes no {min(extra)}. Remove it.")

    def _choose(self, folder: Path) -> _Compute:
        table, kind = self.table, self.table.kind
        if kind in _OF_MAKERS or ":" in kind:
            self._allow()
            return _OF_MAKERS.get(kind) or _users_function(kind, folder)
        over: Callable[[bytes], int]
        if kind in _SUMS:
            self._allow("initial", "final_xor")
            start = table.initial.to_bytes(2, "little") if kind == "xor" else b""
            added = 0 if kind == "xor" else table.initial

            def over(data: bytes) -> int:
                return _SUMS[kind](data + start) + added ^ table.final_xor
        else:
            over = self._crc().calc
        step = -1 if table.last_byte_first else 1
        return lambda _, data: over(
            bytes([byte for i, byte in enumerate(data) if i not in self._own_bytes][::step])
        )

    def _crc(self) -> Any:
        table, kind = self.table, self.table.kind
        if kind in _OWN_CRCS:
            self._allow("polynomial", "initial", "final_xor", "reflected", "last_byte_first")
            if not table.polynomial:
                raise InputError(
                    f"the kind {kind} needs a polynomial. Add it, or name a standard CRC, such as "
                    "crc8_sae_j1850 or crc16_xmodem."
                )
            mask, turned = (1 << _OWN_CRCS[kind]) - 1, table.reflected
            poly, initial, final = (
                each & mask for each in (table.polynomial, table.initial, table.final_xor)
            )
            found = crc.Crc(_OWN_CRCS[kind], poly, initial, turned, turned, final)
        elif kind in _named_crcs():
            self._allow("last_byte_first")
            found = _named_crcs()[kind]
        else:
            cure = suggest(kind, [*_SUMS, *_OWN_CRCS, *_OF_MAKERS, *_E2E, *_named_crcs()])
            raise InputError(f'no checksum is called {kind!r}. {cure} Your own: "module:function".')
        if found._width != self.signal.length:
            raise InputError(
                f"{kind} has {found._width} bits, and {self.signal.name} has "
                f"{self.signal.length}. Correct the kind or the signal."
            )
        return found

    def seal(self, frame_id: int, data: bytes) -> bytes:
        """The frame with its right checksum. Raises ValueError if there is none."""
        try:
            if self._protect:
                self._protect(sealed := bytearray(data))
                return bytes(sealed)
            blank = put_bits(self.signal, data, 0)
            return put_bits(self.signal, blank, operator.index(self._compute(frame_id, blank)))
        except (Exception, SystemExit) as error:  # it may be the user's code
            raise ValueError(f"the checksum {self.table.kind} failed: {error!r}.") from None


def _e2e(table: ChecksumTable, message: Message, crc_byte: int) -> Callable[[bytearray], None]:
    profile = table.kind.removeprefix("e2e_")
    with missing_extra("e2e"):
        module = importlib.import_module(f"e2e.{profile}")
    given = message.autosar.e2e.data_ids if message.autosar and message.autosar.e2e else None
    ids, wanted = table.data_id or given or [], 16 if profile == "p02" else 1
    largest = {"p02": 0xFF, "p04": 0xFFFFFFFF, "p07": 0xFFFFFFFF}.get(profile, 0xFFFF)
    if len(ids) != wanted or max(ids) > largest:
        what = "a list of 16 bytes" if profile == "p02" else f"a number up to {largest:#x}"
        raise InputError(f"the kind {table.kind} needs a data_id, which is {what}. Give it.")
    options: dict[str, Any] = {"increment_counter": False}
    offset = crc_byte - _E2E[table.kind]
    if offset < 0 or (offset and profile == "p02"):
        raise InputError(f"{table.signal} is not where {table.kind} has its CRC. Check both.")
    if profile != "p02":
        options["offset"] = offset
    if table.data_id_mode != "both":
        mode = getattr(module, f"E2E_{profile}_DATAID_{table.data_id_mode}".upper(), None)
        if mode is None:
            raise InputError(f"{table.kind} has no data_id_mode {table.data_id_mode}. Remove it.")
        options["data_id_mode"] = mode
    protect = getattr(module, f"{table.kind}_protect")
    return lambda data: protect(data, bytes(ids) if profile == "p02" else ids[0], **options)


def _users_function(name: str, folder: Path) -> _Compute:
    module, _, attribute = name.partition(":")
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    try:
        function: _Compute = getattr(importlib.import_module(module), attribute)
    except Exception as error:  # importing runs the user's code
        raise InputError(
            f"cannot load the checksum {name!r}: {error!r}. Install it, or put it in {folder}."
        ) from None
    return function


def counter_values(signal: Signal, checksum: Checksum | None) -> range:
    """The raw values that a rolling counter goes through."""
    if signal.is_float:
        raise InputError(f"{signal.name} is a float, and no counter. Name another signal.")
    lowest, top = 0, (1 << signal.length) - 1
    if signal.minimum is not None and signal.maximum is not None:
        ends = sorted(
            (end - signal.offset) / signal.scale for end in (signal.minimum, signal.maximum)
        )
        # [0|1] is an editor's default, and a range beyond the bits is none.
        if 0 <= ends[0] < ends[1] <= top and (ends[1] > 1 or top == 1):
            lowest, top = round(ends[0]), round(ends[1])
    return range(lowest, min(top, (checksum and checksum.counter_top) or top) + 1)
