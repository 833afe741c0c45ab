"""Frames and bits on the wire, against what periodic sending would take."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from ebse_can.core.protocol import Protocol
from ebse_can.network.model import Network
from ebse_can.wire.frame import frame_bits
from ebse_can.wire.messages import Kind, Message, Step
from ebse_can.wire.packing import Packer
from ebse_can.wire.payloads import RoundStep

KIND_NAMES = {
    Kind.MEASUREMENT: "measurement",
    Kind.CORRECTION: "correction",
    Kind.INPUT: "input",
    Kind.SETPOINT: "setpoint",
    Kind.SYNC: "sync",
    Kind.REQUEST: "request",
    Kind.ROUND: "reset",
    Kind.STATE: "reset",
    Kind.FAILURES: "heartbeat",
    Kind.KEEP_ALIVE: "heartbeat",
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


def _periodic_traffic(protocol: Protocol, ticks: int) -> tuple[int, int]:
    """The frames and bits for every reading and every input, packed as the paper's rule would."""
    network = protocol.network
    framing, frames, bits = protocol.rule.framing, 0, 0
    for agent in network.agents:
        sensors = Packer(Kind.MEASUREMENT, agent, network.outputs, framing, len(network.agents))
        inputs = Packer(Kind.INPUT, agent, network.inputs, framing, len(network.agents))
        for phase in range(min(len(network.cycle), ticks)):
            due = tuple(i for i, group in enumerate(agent.sensors) if not phase % group.every)
            messages = [*sensors.pack(due), *inputs.pack(tuple(range(len(agent.actuators))))]
            times = len(range(phase, ticks, len(network.cycle)))
            frames, bits = frames + times * len(messages), bits + times * bits_of(network, messages)
    return frames, bits


class SnapshotCounter:
    """A snapshot has the same messages as a reset. Only its first frame says which it is."""

    def __init__(self, protocol: Protocol) -> None:
        self._codec = protocol.codec
        self._senders: set[int] = set()  # whose last step was a snapshot
        self.sent: Counter[Message] = Counter()

    def add(self, message: Message, data: bytes) -> None:
        if message.kind not in (Kind.ROUND, Kind.STATE):
            return
        if isinstance(head := self._codec.decode(message, data), RoundStep):
            self._senders.discard(message.sender)
            self._senders |= {message.sender} if head.step == Step.SNAPSHOT else set()
        self.sent[message] += message.sender in self._senders


def summarize_traffic(
    protocol: Protocol,
    sent: Counter[Message],
    ticks: int,
    snapshots: Counter[Message] | None = None,
) -> dict[str, Any]:
    """Bits are counted with worst-case stuffing. The periodic figure has no housekeeping."""
    network = protocol.network
    kinds = {name: {"frames": 0, "bits": 0} for name in (*KIND_NAMES.values(), "snapshot")}
    busy_ns = 0
    for message, count in sent.items():
        of_snapshots = min(snapshots[message], count) if snapshots else 0
        for name, frames in (
            (KIND_NAMES[message.kind], count - of_snapshots),
            ("snapshot", of_snapshots),
        ):
            kinds[name]["frames"] += frames
            kinds[name]["bits"] += frames * bits_of(network, [message])
        busy_ns += count * protocol.cost_ns(message)
    bits, ticks = sum(k["bits"] for k in kinds.values()), max(ticks, 1)
    periodic_frames, periodic_bits = _periodic_traffic(protocol, ticks)
    return {
        "frames": sum(sent.values()),
        "bits": bits,
        "periodic_frames": periodic_frames,
        "periodic_bits": periodic_bits,
        "bits_of_periodic": bits / periodic_bits,
        "bus_load": busy_ns / (ticks * protocol.schedule.period_ns),
        "by_kind": {  # scripts from before snapshots had their own entry look for "reset"
            name: entry
            for name, entry in kinds.items()
            if entry["frames"] or (name == "reset" and kinds["snapshot"]["frames"])
        },
    }
