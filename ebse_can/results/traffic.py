"""Frames and bits on the wire, against what periodic sending would take."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from ebse_can.core.protocol import Protocol
from ebse_can.network.build import periodic
from ebse_can.network.model import Network
from ebse_can.wire.frame import frame_bits
from ebse_can.wire.messages import Kind, Message

KIND_NAMES = {
    Kind.MEASUREMENT: "measurement",
    Kind.CORRECTION: "correction",
    Kind.INPUT: "input",
    Kind.SYNC: "sync",
    Kind.REQUEST: "request",
    Kind.ROUND: "reset",
    Kind.STATE: "reset",
    Kind.HEARTBEAT: "heartbeat",
}


def group_names(network: Network) -> list[str]:
    """All sensor groups, then all actuator groups. Groups are numbered in this order."""
    agents = network.agents
    return [g.name for a in agents for g in a.sensors] + [
        g.name for a in agents for g in a.actuators
    ]


def groups_by_message(protocol: Protocol) -> dict[Message, tuple[int, ...]]:
    """The groups that count as sent with each message. A wide group counts with its first part."""
    agents = protocol.network.agents
    sensors = [g.channels[0] for a in agents for g in a.sensors]
    actuators = [g.channels[0] for a in agents for g in a.actuators]
    groups: dict[Message, tuple[int, ...]] = dict.fromkeys(protocol.by_id.values(), ())
    for message in protocol.rule.messages:
        told = protocol.rule.told(message)
        groups[message] = tuple(i for i, first in enumerate(sensors) if first in told)
    for message in protocol.rule.inputs.messages:
        groups[message] = tuple(
            i for i, first in enumerate(actuators, len(sensors)) if first in message.channels
        )
    return groups


def bits_of(network: Network, messages: Iterable[Message]) -> int:
    bus = network.file.bus
    return sum(sum(frame_bits(m.length, bus.extended_ids, bus.fd)) for m in messages)


def summarize_traffic(protocol: Protocol, sent: Counter[Message], ticks: int) -> dict[str, Any]:
    """Bits are counted with worst-case stuffing. The periodic figure has no housekeeping."""
    network = protocol.network
    kinds = {name: {"frames": 0, "bits": 0} for name in KIND_NAMES.values()}
    busy_ns = 0
    for message, count in sent.items():
        entry = kinds[KIND_NAMES[message.kind]]
        entry["frames"] += count
        entry["bits"] += count * bits_of(network, [message])
        busy_ns += count * protocol.cost_ns(message)
    every_tick = Protocol(periodic(network)).worst_case
    bits, periodic_bits = sum(k["bits"] for k in kinds.values()), bits_of(network, every_tick)
    ticks = max(ticks, 1)
    return {
        "frames": sum(sent.values()),
        "bits": bits,
        "periodic_frames": len(every_tick) * ticks,
        "periodic_bits": periodic_bits * ticks,
        "bits_of_periodic": bits / (periodic_bits * ticks),
        "bus_load": busy_ns / (ticks * protocol.schedule.period_ns),
        "by_kind": {name: entry for name, entry in kinds.items() if entry["frames"]},
    }
