"""What each kind of message says, by name. docs/protocol.md gives the widths and the meanings.

On the wire `tick` holds only its low bits. The transmit queue cuts it, and gives out `seq`.
"""

from typing import Any, NamedTuple, TypeAlias


class Data(NamedTuple):
    """A measurement, correction, input or set-point. `values` are its message's body and page."""

    seq: int
    tick: int
    values: tuple[int, ...]


class Sync(NamedTuple):
    tag: int
    counter: int
    precise: int
    isolated: int
    time_us: int


class Request(NamedTuple):
    """Bit i of `wanted` asks for the frame `first` + i. With no bit set it asks for a heartbeat."""

    tag: int
    target: int
    first: int
    wanted: int


class RoundStep(NamedTuple):
    seq: int
    tick: int
    step: int
    digest: int


class StatePage(NamedTuple):
    seq: int
    tick: int
    page: int
    values: tuple[Any, ...]


class Failures(NamedTuple):
    """Bit i of `groups` is set if the sender's sensor group i has failed."""

    tag: int
    groups: int


class KeepAlive(NamedTuple):
    """In place of a heartbeat that would say nothing new. `seq` is that of the next frame."""

    seq: int


class Heartbeat(NamedTuple):
    """`seq` is that of the sender's next frame. `check` is its nonce while it has no estimate."""

    seq: int
    tick: int
    phase: int
    fingerprint: int
    check: int
    health: int


Sequenced: TypeAlias = Data | RoundStep | StatePage
Tagged: TypeAlias = Sync | Request | Failures
Payload: TypeAlias = Sequenced | Tagged | KeepAlive | Heartbeat
SEQUENCED = Data, RoundStep, StatePage  # for isinstance
