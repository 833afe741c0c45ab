"""The bare equations: observer and triggers on a perfect bus, with no housekeeping."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from operator import sub
from typing import Any

import numpy as np

from ebse_can.core.estimation import CentralizedObserver, Tick, Vector
from ebse_can.core.protocol import Protocol
from ebse_can.network.model import Network
from ebse_can.network.plant import Plant
from ebse_can.results.recorder import Recorder, Sink

_log = logging.getLogger(__name__)
_BLOCK_ROWS = 512

Row = tuple[Sequence[int | None], Vector | Callable[[Tick], Vector], Vector | None]
"""A tick's outputs as counts; its absolute inputs, or what gives them from the estimate; and the
true state, if that is known."""


def channel_names(network: Network) -> list[str]:
    return [channel.name for channel in network.outputs + network.inputs]


class Quantizer:
    """Turns a recording's values into what the agents would have sampled."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._groups = [list(g.channels) for agent in network.agents for g in agent.sensors]
        self._missing = np.zeros(len(network.outputs) + len(network.inputs), dtype=int)
        self._outside = self._missing.copy()

    def rows(self, values: Iterable[list[float]]) -> Iterator[Row]:
        """A group with a missing output is missing as a whole. A missing input stays as it was."""
        network, p = self._network, len(self._network.outputs)
        channels = network.outputs + network.inputs
        step, low, high = np.array([(c.resolution, c.low, c.high) for c in channels]).T
        inputs, source = [channel.safe for channel in network.inputs], iter(values)
        while block := list(islice(source, _BLOCK_ROWS)):
            steps = np.array(block) / step
            absent = np.isnan(steps)
            self._missing += absent.sum(axis=0)
            self._outside += ((steps <= low - 1) | (steps >= high + 1)).sum(axis=0)
            whole = np.where(absent, 0, steps.clip(low, high).round()).astype(np.int64)
            counts, gaps = whole[:, :p].tolist(), absent.any(axis=1).tolist()
            for row, sampled, has_gap in zip(block, counts, gaps, strict=True):
                if has_gap:
                    for group in self._groups:
                        if any(math.isnan(row[i]) for i in group):
                            for i in group:
                                sampled[i] = None
                    inputs = [u if u == u else old for u, old in zip(row[p:], inputs, strict=True)]
                else:
                    inputs = row[p:]
                yield sampled, inputs, None

    def report(self) -> dict[str, dict[str, int]]:
        """Warn of missing and clipped samples, and return their numbers."""
        names, report = channel_names(self._network), {}
        for key, counts, text in (
            ("missing", self._missing, "Samples are missing, and the bound does not cover those"),
            ("out_of_range", self._outside, "Samples are out of range, and were clipped"),
        ):
            report[key] = {n: c for n, c in zip(names, counts.tolist(), strict=True) if c}
            if report[key]:
                _log.warning("%s: %s.", text, ", ".join(f"{n} {c}" for n, c in report[key].items()))
        return report


def simulated_rows(protocol: Protocol, seed: int, ticks: int) -> Iterator[Row]:
    """The plant of `[simulation]`, in closed loop with whoever takes these rows."""
    network, plant = protocol.network, Plant(protocol.network, seed)
    n, both, u = len(network.states), plant.start().tolist(), plant.at_rest.copy()
    every, point = list(range(len(u))), [each.operating_point for each in network.inputs]

    def control(tick: Tick) -> Vector:
        if network.F is None:
            return [channel.safe for channel in network.inputs]
        command = protocol.rule.inputs.command(every, tick)
        u[:] = map(sub, command, point)
        return command

    for tick in range(ticks):
        outputs = zip(network.outputs, both[n:], strict=True)
        yield [output.count(y) for output, y in outputs], control, both[:n]
        both = plant.step(tick + 1, both[:n], u).tolist()


def estimate_rows(
    protocol: Protocol, rows: Iterable[Row], sinks: Sequence[Sink] = ()
) -> dict[str, Any]:
    """All agents hold the same estimate here, so it is computed once."""
    network, rule = protocol.network, protocol.rule
    recorder, central = Recorder(protocol, sinks), CentralizedObserver(network)
    deciders = [rule.trigger(agent, 2).decide for agent in network.agents if agent.speaks]
    actuating, as_known = [a for a in network.agents if a.actuators], rule.inputs.as_known
    previous: Tick | None = None
    applied: Vector = []
    for number, (counts, inputs, true) in enumerate(rows):
        reference = central.step(counts, applied)
        tick = Tick(number)
        rule.predict(previous, tick)
        tick.samples = counts
        for decide in deciders:
            if updates := decide(previous, tick)[0]:
                tick.sensor_frames.update(updates)
        rule.correct(tick)
        frames = tick.sensor_frames
        if actuating:
            values = inputs(tick) if callable(inputs) else inputs
            tick.applied = applied = [as_known(i, value) for i, value in enumerate(values)]
            for agent in actuating:
                tick.input_frames.update(rule.inputs.decide(agent, tick, False, number == 0))
            frames = frames | tick.input_frames
        recorder.add(true, reference, (tick.estimate,), frames)
        previous = tick
    return recorder.summary()
