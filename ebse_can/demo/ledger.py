"""The demo's record: each tick's truth and estimates, beside a centralized observer's."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ebse_can.client.estimates import Estimate
from ebse_can.core.estimation import CentralizedObserver, Vector, state_bounds
from ebse_can.core.membership import Fault, Reason
from ebse_can.core.protocol import Protocol
from ebse_can.network.model import Member
from ebse_can.results.recorder import Block, Recorder, Sink
from ebse_can.results.statuses import StatusTally
from ebse_can.wire.messages import Message


@dataclass
class _OpenTick:
    estimates: dict[int, Vector] = field(default_factory=dict)  # by rank
    guaranteed: set[int] = field(default_factory=set)
    sampled: set[int] = field(default_factory=set)  # the ranks that read their sensors
    frames: list[Message] = field(default_factory=list)


class Ledger:
    """The centralized observer is given the readings that running agents took, and no others."""

    def __init__(self, protocol: Protocol, sinks: Sequence[Sink] = ()) -> None:
        self._network = network = protocol.network
        self._recorder = Recorder(protocol, [self._count_within_bound, *sinks])
        self._central, self._statuses = CentralizedObserver(network), StatusTally()
        self._open: defaultdict[int, _OpenTick] = defaultdict(_OpenTick)
        self._padding = [0.0] * (len(network.A) - len(network.states))
        self._bounds = [np.inf if b is None else b for b in state_bounds(network).values()]
        self._within_bound, self._in_range = 0, True
        self.next_tick = 0

    def add_estimate(self, member: Member, estimate: Estimate) -> None:
        self._statuses.add(estimate.status)
        if not estimate.state or estimate.tick < self.next_tick:
            return
        tick, state = self._open[estimate.tick], estimate.state
        deviations = [state[each.name] - each.operating_point for each in self._network.states]
        tick.estimates[member.rank] = deviations + self._padding
        if estimate.status.guaranteed:
            tick.guaranteed.add(member.rank)
        if Fault(Reason.TICK_MISSED, member.name) not in estimate.status.faults:
            tick.sampled.add(member.rank)

    def add_frame(self, tick: int, message: Message, data: bytes = b"") -> None:
        self._recorder.snapshots.add(message, data)
        self._open[max(tick, self.next_tick)].frames.append(message)

    def close_tick(self, x: Vector, y: Vector, inputs_before: Vector) -> None:
        """Record `next_tick`, with the plant's row for it."""
        network, number = self._network, self.next_tick
        tick = self._open.pop(number, _OpenTick())
        counts: list[int | None] = [None] * len(y)
        read = network.counts(y)
        for rank in tick.sampled:
            for group in network.agents[rank].sensors:
                for i in () if number % group.every else group.channels:
                    counts[i] = read[i]
        self._in_range = all(o.in_range(value) for o, value in zip(network.outputs, y, strict=True))
        self._recorder.add(
            x,
            self._central.step(counts, inputs_before),
            [tick.estimates.get(agent.rank) for agent in network.agents],
            tick.frames,
            [agent.rank in tick.guaranteed for agent in network.agents],
        )
        self.next_tick += 1

    def _count_within_bound(self, block: Block) -> None:
        """A tick counts if some agent has an estimate, and none has one beyond the bound."""
        farthest = np.fmax.reduce(np.abs(block.estimates - block.central[:, None]), axis=1)
        self._within_bound += int((farthest <= self._bounds).all(axis=1).sum())

    def summary(self) -> dict[str, Any]:
        summary = self._recorder.summary() | self._statuses.summary()
        return summary | {
            "within_bound": self._within_bound / max(self.next_tick, 1),
            "in_range": self._in_range,
        }
