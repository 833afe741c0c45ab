"""What each kind of message says, by name. docs/protocol.md gives the widths and the meanings.

On the wire `tick` holds only its low bits. The transmit queue cuts it, and gives out `seq`.
"""

from typing import Any, NamedTuple, TypeAlias


class Data(NamedTuple):
    """A measurement, a correction or an input. `values` are its message's body, as counts."""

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


class Heartbeat(NamedTuple):
    """`seq` is that of the sender's next frame. `check` is its nonce while it has no estimate."""

    seq: int
    tick: int
    phase: int
    fingerprint: int
    check: int
    health: int


Sequenced: TypeAlias = Data | RoundStep | StatePage
Payload: TypeAlias = Sequenced | Sync | Request | Heartbeat
SEQUENCED = Data, RoundStep, StatePage  # for isinstance
