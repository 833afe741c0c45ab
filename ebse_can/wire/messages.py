"""The shape of every message, before it has an ID."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from decimal import Decimal
from enum import IntEnum
from typing import TypeAlias

from ebse_can.network.model import Channel, Network, State
from ebse_can.wire.frame import padded_length

SEQUENCE_BITS = 8
HEARTBEAT_TICK_BITS = 14
SYNC_COUNTER_BITS = 3
REQUEST_SPAN = 32
CHECK_BITS = 16
DIGEST_BITS = 24
FAILURE_BITS = 56


class Kind(IntEnum):
    """Kinds of message, in the order in which they win arbitration."""

    MEASUREMENT = 0
    CORRECTION = 1
    INPUT = 2
    SETPOINT = 3
    SYNC = 4
    REQUEST = 5
    ROUND = 6
    STATE = 7
    FAILURES = 8  # with safety.carry_on
    KEEP_ALIVE = 9  # with protocol.lean
    HEARTBEAT = 10


class Phase(IntEnum):
    LISTENING = 0
    JOINING = 1
    RUNNING = 2
    LEAVING = 3


class Health(IntEnum):
    """The flags of a heartbeat. They combine as plain integers, as `IntFlag` is slow."""

    SENSOR_FAILED = 1
    OUT_OF_RANGE = 2
    ACTUATOR_FAILED = 4
    ACTUATOR_SAFE = 8
    SETTLING = 16
    REPAIRING = 32
    WANTS_RESET = 64
    MASTER = 128


SENSOR_FLAGS = Health.SENSOR_FAILED | Health.OUT_OF_RANGE
DEVICE_FLAGS = SENSOR_FLAGS | Health.ACTUATOR_FAILED
FAULT_FLAGS = DEVICE_FLAGS | Health.SETTLING | Health.WANTS_RESET  # each ends the guarantee for all


class Order(IntEnum):
    """With `safety.latch`: what an agent tells the network, and why the network is stopped."""

    START = 0
    STOP = 1
    FAULT = 2  # a stop, as actuators have gone safe
    NOT_STARTED = 3  # this one is never sent


class Step(IntEnum):
    """The steps of a reset round."""

    CALL = 0
    SAME = 1
    OFFER = 2
    ABSTAIN = 3
    RESULT = 4
    SNAPSHOT = 5


@dataclass(frozen=True, slots=True)
class Field:
    """A signal. The core's value is raw + `low`, and the physical one raw·scale + offset."""

    name: str
    bits: int
    unit: str = ""
    scale: float = 1
    offset: float = 0
    low: int = 0
    high: int | None = None
    signed: bool = False
    is_float: bool = False
    choices: type[IntEnum] | None = None
    flags: type[IntEnum] | None = None


@dataclass(eq=False, slots=True)
class Message:
    """One CAN ID. Its values are the header's fields, then the body's.

    `channels` says which outputs, inputs or states the body carries. A group too wide for one
    frame has `parts`, and counts only when all of them are there. A multiplexed message has
    `pages`: its last fixed field picks the page that follows.
    """

    kind: Kind
    sender: int
    name: str
    header: tuple[Field, ...]
    body: tuple[Field, ...]
    channels: tuple[int, ...] = ()
    pages: tuple[tuple[Field, ...], ...] = ()
    parts: tuple["Message", ...] = field(default=(), repr=False)
    id: int = -1
    length: int = field(init=False)
    is_data: bool = field(init=False)  # it goes into the history; all else is housekeeping
    is_input: bool = field(init=False)

    def __post_init__(self) -> None:
        self.is_data, self.is_input = self.kind <= Kind.SETPOINT, self.kind is Kind.INPUT
        longest_page = max((width(page) for page in self.pages), default=0)
        self.length = padded_length((width(self.header + self.body) + longest_page + 7) // 8)


Update: TypeAlias = tuple[Message, tuple[int, ...]]
"""A data message and the values of its body."""


def width(fields: Iterable[Field]) -> int:
    return sum(each.bits for each in fields)


def channel_field(channel: Channel) -> Field:
    offset = float(Decimal(repr(channel.resolution)) * channel.low)
    return Field(
        channel.name,
        channel.bits,
        channel.unit,
        channel.resolution,
        offset,
        channel.low,
        channel.high,
    )


@dataclass(frozen=True)
class Framing:
    """What the sequenced frames of one network share: their header and their capacity."""

    tick_bits: int
    capacity_bits: int

    @property
    def header(self) -> tuple[Field, ...]:
        return Field("seq", SEQUENCE_BITS), Field("tick", self.tick_bits)

    @property
    def room_bits(self) -> int:
        return self.capacity_bits - width(self.header)


def housekeeping_messages(network: Network, framing: Framing) -> dict[Kind, list[Message]]:
    """The housekeeping messages of each agent, by kind and rank."""
    tag = Field("tag", 8)  # the fingerprint's high byte; heartbeats carry the rest
    pages = _state_pages(network, framing)
    short = width(framing.header) == 16 and len(pages) <= 256
    bodies = {
        Kind.SYNC: (
            tag,
            Field("counter", SYNC_COUNTER_BITS),
            Field("precise", 1),
            Field("isolated", 1),
            Field("time", 51, "s", 1e-6, signed=True),
        ),
        Kind.REQUEST: (
            tag,
            Field("target", 8),
            Field("first", SEQUENCE_BITS),
            Field("wanted", REQUEST_SPAN),
        ),
        Kind.ROUND: (Field("step", 8, choices=Step), Field("digest", DIGEST_BITS)),
        Kind.STATE: (Field("page", 8 if short else 32 - width(framing.header)),),
        Kind.FAILURES: (tag, Field("groups", FAILURE_BITS)),
        Kind.KEEP_ALIVE: (Field("seq", SEQUENCE_BITS),),
        Kind.HEARTBEAT: (
            Field("seq", SEQUENCE_BITS),
            Field("tick", HEARTBEAT_TICK_BITS),
            Field("phase", 2, choices=Phase),
            Field("fingerprint", 16),
            Field("check", CHECK_BITS),
            Field("health", 8, flags=Health),
        ),
    }
    if not network.file.safety.carry_on:
        del bodies[Kind.FAILURES]
    if not network.file.protocol.lean:
        del bodies[Kind.KEEP_ALIVE]
    return {
        kind: [
            Message(
                kind,
                agent.rank,
                f"{agent.name}_{kind.name.lower()}",
                framing.header if kind in (Kind.ROUND, Kind.STATE) else (),
                body,
                pages=pages if kind is Kind.STATE else (),
            )
            for agent in network.agents
        ]
        for kind, body in bodies.items()
    }


def _state_pages(network: Network, framing: Framing) -> tuple[tuple[Field, ...], ...]:
    """The states, held inputs and set-points, as 32-bit floats: one a page, or 15 on CAN FD."""
    setpoints = [setpoint.channel for setpoint in network.setpoints]
    ramps = [replace(channel, name=f"{channel.name}_now") for channel in setpoints]
    geared = [network.outputs[i] for _, i, _ in network.geared]
    ramps += [replace(output, name=f"{output.name}_wanted") for output in geared]
    parts: list[State | Channel] = [*network.all_states, *network.inputs, *setpoints, *ramps]
    parts += [State("latch", "", 0.0)] * network.file.safety.latch
    values = [
        Field(each.name, 32, each.unit, 1, each.operating_point, is_float=True) for each in parts
    ]
    per_page = (framing.capacity_bits - 32) // 32
    return tuple(tuple(values[i : i + per_page]) for i in range(0, len(values), per_page))
