"""Rows of a run, taken in blocks so that any length fits in constant memory."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ebse_can.core.estimation import Vector
from ebse_can.core.protocol import Protocol
from ebse_can.network.model import Array
from ebse_can.results.traffic import (
    SnapshotCounter,
    group_names,
    groups_by_message,
    summarize_traffic,
)
from ebse_can.wire.messages import Message

_BLOCK_VALUES = 50_000


@dataclass(frozen=True)
class Block:
    """Consecutive ticks, in absolute values. An agent with no estimate at a tick has NaN."""

    first_tick: int
    true: Array | None  # tick, state
    central: Array  # tick, state
    estimates: Array  # tick, agent, state
    sent: Array  # tick, group: 1 if it was sent
    guaranteed: Array  # tick, agent: 1 if its status said so


Sink = Callable[[Block], None]


class Recorder:
    """Counts traffic and errors, and hands each block on to `sinks`."""

    def __init__(self, protocol: Protocol, sinks: Sequence[Sink] = ()) -> None:
        network = protocol.network
        self._protocol, self._network, self._sinks = protocol, network, sinks
        self._groups, self._names = groups_by_message(protocol), group_names(network)
        n = len(network.states)
        self._absent = [np.nan] * len(network.A)
        self._block_ticks = max(16, _BLOCK_VALUES // (n * (len(network.agents) + 2)))
        self._true: list[Vector] = []
        self._central: list[Vector] = []
        self._estimates: list[list[Vector]] = []
        self._guaranteed: list[Sequence[bool]] = []
        self._sent_at: list[tuple[int, tuple[int, ...]]] = []
        self.sent: Counter[Message] = Counter()
        self.snapshots = SnapshotCounter(protocol)  # whoever has the frames' data feeds it
        self.ticks = 0
        self._group_sends = np.zeros(len(self._names))
        self._largest, self._largest_apart = np.zeros(n), np.zeros(n)
        self._squares: dict[str, Array] = {}
        self._samples: Counter[str] = Counter()

    def add(
        self,
        true: Vector | None,
        central: Vector,
        estimates: Sequence[Vector | None],
        messages: Collection[Message],
        guaranteed: Sequence[bool] = (True,),
    ) -> None:
        """One tick: deviations from the operating point, and the frames that it put on the wire."""
        for message in messages:
            self.sent[message] += 1
            if groups := self._groups[message]:
                self._sent_at.append((len(self._central), groups))
        if true is not None:
            self._true.append(true)
        self._central.append(central)
        self._guaranteed.append(guaranteed)
        self._estimates.append([each or self._absent for each in estimates])
        if len(self._central) >= self._block_ticks:
            self.flush()

    def flush(self) -> None:
        if not self._central:
            return
        true = np.array(self._true) if self._true else None
        n = len(self._network.states)
        central, estimates = np.array(self._central)[:, :n], np.array(self._estimates)[:, :, :n]
        if turns := self._network.turns:  # so that all count the same turns
            central = central if true is None else turns.nearest(central, true)
            estimates = turns.nearest(estimates, central[:, None])
        sent = np.zeros((len(central), len(self._names)))
        for row, groups in self._sent_at:
            for group in groups:
                sent[row, group] = 1
        self._account(true, central, estimates, sent)
        point = self._network.operating_point
        block = Block(
            self.ticks,
            None if true is None else true + point,
            central + point,
            estimates + point,
            sent,
            np.array(self._guaranteed, dtype=float),
        )
        self.ticks += len(central)
        self._true, self._central, self._estimates, self._sent_at = [], [], [], []
        self._guaranteed = []
        for sink in self._sinks:
            sink(block)

    def _account(self, true: Array | None, central: Array, estimates: Array, sent: Array) -> None:
        self._group_sends += sent.sum(axis=0)
        distance = np.abs(estimates - central[:, None])
        self._largest = np.fmax(self._largest, np.fmax.reduce(distance, axis=(0, 1)))
        self._largest_apart = np.fmax(self._largest_apart, np.fmax.reduce(spread(estimates)))
        terms = {"rms_from_central": distance}
        if true is not None:
            terms["rms_state"] = true
            terms["rms_error"] = estimates - true[:, None]
            terms["rms_central_error"] = central - true
        for key, values in terms.items():
            rows = values.reshape(-1, central.shape[1])
            rows = rows[~np.isnan(rows[:, 0])]
            self._squares[key] = self._squares.get(key, 0.0) + (rows**2).sum(axis=0)
            self._samples[key] += len(rows)

    def summary(self) -> dict[str, Any]:
        self.flush()
        network, ticks = self._network, max(self.ticks, 1)
        rates = (self._group_sends / ticks).tolist()
        sizes = [len(group.channels) for agent in network.agents for group in agent.sensors]
        return {
            "network": network.name,
            "rule": network.file.trigger.rule,
            "ticks": self.ticks,
            "seconds": self.ticks / network.rate_hz,
            "measurements_sent": float(np.average(rates[: len(sizes)], weights=sizes)),
            "send_rate": dict(zip(self._names, rates, strict=True)),
            "traffic": summarize_traffic(
                self._protocol, self.sent, self.ticks, self.snapshots.sent
            ),
            "max_from_central": network.by_state(self._largest),
            "max_between_agents": network.by_state(self._largest_apart),
            **{
                key: network.by_state(np.sqrt(total / max(self._samples[key], 1)))
                for key, total in self._squares.items()
            },
        }


def spread(estimates: Array) -> Array:
    """The largest difference between any two agents, by tick and state."""
    apart: Array = np.fmax.reduce(estimates, axis=1) - np.fmin.reduce(estimates, axis=1)
    return apart
