"""What a message says about itself: its counter, its checksum and its validity flags."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, NamedTuple

from cantools.database.can import Message, Signal
from pydantic import PlainValidator

from ebse_can.databases.checksums import Checksum, ChecksumTable, counter_values
from ebse_can.databases.decoder import Decoder
from ebse_can.databases.encoder import Value, exact_raw, find_signal, fits, get_bits
from ebse_can.databases.validity import words_of
from ebse_can.errors import InputError
from ebse_can.wire.frame import Frame

BAD_CHECKSUM, SAME_COUNT = "a wrong checksum", "a counter that stands still"
BAD_COUNT, TOO_SHORT = "a counter outside its range", "too few bytes"
_MOST_SENDERS = 4096
# By key: the words in a signal's name, and the most bits that such a signal has.
_LOOKS_LIKE = {
    "checksum": (re.compile(r"\b(?:check ?sum|chk ?sum|chks?m?|cksum|csum|crc)\d*\b"), 64),
    "counter": (re.compile(r"\b(?:\w*counter|cntr?|ctr|alive|rolling|sqc|bz)\d*\b"), 8),
    "valid_when": (re.compile(r"\b(?:(?:in)?valid(?:ity)?|vld|qbit|qf)\d*\b"), 4),
}


def _value(value: object) -> Value:
    if not isinstance(value, str) and not (isinstance(value, int | float) and abs(value) < 1e300):
        raise ValueError(f"found {value!r:.60}. Give a number, or one of the signal's labels.")
    return value


def _values(value: object) -> list[Value]:
    return list(map(_value, value if isinstance(value, list) and value else [value]))


OneValue = Annotated[Value, PlainValidator(_value)]
Values = Annotated[list[Value], PlainValidator(_values)]
"""One value, or a list of which any will do."""


@dataclass(frozen=True)
class Checks:
    """For one message. `folder` is where a checksum function of the user's is looked for."""

    counter: str | None = None
    checksum: ChecksumTable | None = None
    valid_when: Mapping[str, list[Value]] = field(default_factory=dict)
    folder: Path = Path()


@contextmanager
def under_key(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def spell(signal: Signal, value: float) -> str:
    """A value in the device's own words. One with no label may be a set of flags that have one."""
    raw = round((value - signal.offset) / signal.scale) if abs(value) < 1e30 else -1
    labels = {code: str(label) for code, label in (signal.choices or {}).items()}
    bits = [1 << i for i in range(max(raw, 0).bit_length()) if raw >> i & 1]
    are_flags = sum(code & code - 1 == 0 for code in labels) > 0.8 * len(labels) > 3
    named = [raw] if raw in labels else bits if are_flags else []
    words = " + ".join(labels.get(code, f"{code:#x}") for code in named)
    return f"{words} ({value:.10g})" if words else f"{value:.10g}"


class Condition:
    """Signals of one message, and the values that each may have."""

    def __init__(self, message: Message, wanted: Mapping[str, list[Value]]) -> None:
        self.signals = [find_signal(message, name) for name in wanted]
        self._allowed = [
            [exact_raw(signal, value) * signal.scale + signal.offset for value in values]
            for signal, values in zip(self.signals, wanted.values(), strict=True)
        ]

    def unmet(self, values: Mapping[str, float]) -> tuple[Signal, list[float]] | None:
        """The first signal that is absent or has another value, and the values that it may have."""
        for signal, allowed in zip(self.signals, self._allowed, strict=True):
            value = values.get(signal.name)
            if value is None or not any(
                abs(value - each) <= 1e-6 * signal.is_float for each in allowed
            ):
                return signal, allowed
        return None


class FrameCheck:
    """Drops a message's bad frames. A counter may jump, as frames get lost, but not repeat."""

    def __init__(self, message: Message, checks: Checks) -> None:
        self._checksum = self._counter = None
        if checks.checksum:
            with under_key("checksum"):
                self._checksum = Checksum(checks.checksum, message, checks.folder)
        if checks.counter:
            with under_key("counter"):
                self._counter = find_signal(message, checks.counter)
                self._counts = counter_values(self._counter, self._checksum)
        self.signals = [s for s in (self._counter, self._checksum and self._checksum.signal) if s]
        self._decoder = Decoder(message, {signal.name for signal in self.signals})
        self._last_count: dict[tuple[str, int], int] = {}
        self.dropped: Counter[str] = Counter()
        self.last_problem: str | None = None  # of the last frame

    def passes(self, frame: Frame) -> bool:
        self.last_problem = problem = self._problem(frame) if self.signals else None
        if problem:
            self.dropped[problem] += 1
        return not problem

    def _problem(self, frame: Frame) -> str | None:
        if not all(fits(signal, len(frame.data)) for signal in self.signals):
            return TOO_SHORT
        present = self._decoder.decode(frame.data)[0]  # they may be on another multiplexer page
        if self._checksum and self._checksum.signal.name in present:
            try:
                if self._checksum.seal(frame.id, frame.data) != frame.data:
                    return BAD_CHECKSUM
            except ValueError:
                return BAD_CHECKSUM
        if self._counter and self._counter.name in present:
            count, sender = get_bits(self._counter, frame.data), (frame.channel, frame.id)
            if count not in self._counts:
                return BAD_COUNT
            if count == self._last_count.get(sender):
                return SAME_COUNT
            if len(self._last_count) > _MOST_SENDERS:
                self._last_count.clear()
            self._last_count[sender] = count
        return None


class Unused(NamedTuple):
    """A signal that looks as if it were meant for this key of the agent file."""

    key: str
    message: str
    signal: str
    good: int  # for a flag: the value that probably means valid

    @property
    def what(self) -> str:
        kind = "validity flag" if self.key == "valid_when" else self.key
        return f"{self.message}.{self.signal} looks like a {kind}, and is not used."

    @property
    def as_key(self) -> str:
        return {
            "counter": f'counter = "{self.signal}"',
            "checksum": f'checksum = {{ signal = "{self.signal}", kind = "..." }}',
            "valid_when": f"valid_when = {{ {self.signal} = {self.good} }}",
        }[self.key]

    @property
    def as_option(self) -> str:
        value = {"counter": "", "checksum": "=KIND", "valid_when": f"={self.good}"}[self.key]
        return f"--{self.key.replace('_', '-')} {self.message}.{self.signal}{value}"


def unused(message: Message, keys: Collection[str], in_use: Collection[str]) -> Iterator[Unused]:
    """For each of these keys, the signals that look like its own and are not `in_use`."""
    for signal in message.signals:
        if signal.name in in_use or signal.is_float or signal.is_multiplexer or signal.scale != 1:
            continue
        words = words_of(re.sub(r"(?<=[A-Z])(?=[A-Z][a-z])", " ", signal.name))
        for key, (pattern, most_bits) in _LOOKS_LIKE.items():
            if signal.length <= most_bits and pattern.search(words):
                labels = {words_of(str(v)): raw for raw, v in (signal.choices or {}).items()}
                good = labels.get("valid", int(not re.search(r"\b(?:invalid|not|qbit)", words)))
                if key in keys:
                    yield Unused(key, message.name, signal.name, good)
                break
