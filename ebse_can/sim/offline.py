"""The bare equations: observer and triggers on a perfect bus, with no housekeeping."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from operator import sub
from typing import Any, NamedTuple, cast

import numpy as np

from ebse_can.core.estimation import BareNetwork, CentralizedObserver, Frames, Tick, Vector
from ebse_can.core.protocol import Protocol
from ebse_can.network.model import Network
from ebse_can.network.plant import Plant
from ebse_can.recording import Recording, read_rows
from ebse_can.results.recorder import Recorder, Sink
from ebse_can.wire.schedule import SETPOINT_LEAD_TICKS

_log = logging.getLogger(__name__)
_BLOCK_ROWS = 512


class Row(NamedTuple):
    """One tick of a recording, or of a simulated plant."""

    counts: Sequence[int | None]
    inputs: Vector | Callable[[Tick], Vector]  # absolute, or what gives them from the estimate
    true: Vector | None = None
    setpoints: Frames | None = None


def channel_names(network: Network) -> list[str]:
    return [channel.name for channel in network.outputs + network.inputs]


class Quantizer:
    """Turns a recording's values into what the agents would have sampled."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._groups = [list(g.channels) for agent in network.agents for g in agent.sensors]
        self._missing = np.zeros(len(network.outputs) + len(network.inputs), dtype=int)
        self._outside = self._missing.copy()

    def read(self, recording: Recording) -> Iterator[Row]:
        network = self._network
        recording = replace(recording, every=network.every)
        return self.rows(read_rows(recording, channel_names(network), network.rate_hz))

    def rows(self, values: Iterable[list[float]]) -> Iterator[Row]:
        """A group with a missing output is missing as a whole. A missing input stays as it was."""
        network, p = self._network, len(self._network.outputs)
        channels = network.outputs + network.inputs
        step, low, high = np.array([(c.resolution, c.low, c.high) for c in channels]).T
        inputs, source = [channel.safe for channel in network.inputs], iter(values)
        every, first = np.array([network.every.get(c.name, 1) for c in channels]), 0
        while block := list(islice(source, _BLOCK_ROWS)):
            steps = np.array(block) / step
            absent = np.isnan(steps)
            due = np.arange(first, first := first + len(block))[:, None] % every == 0
            self._missing += (absent & due).sum(axis=0)
            self._outside += (((steps <= low - 1) | (steps >= high + 1)) & due).sum(axis=0)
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
                yield Row(sampled, inputs)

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


def simulated_rows(
    protocol: Protocol, seed: int, ticks: int, plant: Plant | None = None
) -> Iterator[Row]:
    """The plant of `[simulation]`, in closed loop with whoever takes these rows."""
    network = protocol.network
    plant = plant or Plant(network, seed, protocol.schedule.window_ns / 1e9)
    n, both, u = len(network.states), plant.start().tolist(), plant.at_rest.copy()
    every, point = list(range(len(u))), [each.operating_point for each in network.inputs]
    places = {setpoint.name: i for i, setpoint in enumerate(network.setpoints)}
    changes: dict[int, Frames] = {}
    for change in sorted(network.file.simulation.setpoints, key=lambda each: each.at_s):
        i, at = places[change.name], math.ceil(change.at_s * network.rate_hz - 1e-9)
        frames = changes.setdefault(at + SETPOINT_LEAD_TICKS, {})
        frames[protocol.rule.setpoints.messages[i]] = (
            network.setpoints[i].channel.count(change.value),
        )

    def control(tick: Tick) -> Vector:
        if network.F is None:
            return [channel.safe for channel in network.inputs]
        command = protocol.rule.inputs.command(every, tick)
        u[:] = map(sub, command, point)
        return command

    for tick in range(ticks):
        outputs, before = zip(network.outputs, both[n:], strict=True), u.copy()
        yield Row([output.count(y) for output, y in outputs], control, both[:n], changes.get(tick))
        both = plant.step(tick + 1, both[:n], u, before).tolist()


def estimate_rows(
    protocol: Protocol,
    rows: Iterable[Row],
    sinks: Sequence[Sink] = (),
    on_tick: Callable[[Tick], None] | None = None,
) -> dict[str, Any]:
    network, bare = protocol.network, BareNetwork(protocol.rule)
    recorder, central = Recorder(protocol, sinks), CentralizedObserver(network)
    applied: Vector = []
    for counts, inputs, true, setpoints in rows:
        tick = bare.sample(counts, setpoints)
        reference = central.step(cast("list[int | None]", tick.samples), applied, tick.gated)
        frames = tick.sensor_frames
        if network.inputs:
            applied = bare.apply(tick, inputs(tick) if callable(inputs) else inputs)
            frames = frames | tick.input_frames
        recorder.add(true, reference, (tick.estimate,), frames)
        if on_tick:
            on_tick(tick)
    gated = {"readings_gated": dict(bare.readings_gated)} if bare.readings_gated else {}
    return recorder.summary() | gated
