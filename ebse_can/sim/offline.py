"""The bare equations: observer and triggers on a perfect bus, with no housekeeping."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from operator import sub
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from ebse_can.core.estimation import (
    BareNetwork,
    CentralizedObserver,
    Frames,
    StuckWatch,
    Tick,
    Vector,
)
from ebse_can.core.protocol import Protocol
from ebse_can.network.model import Array, Network
from ebse_can.network.plant import Plant
from ebse_can.recording import Recording, read_rows
from ebse_can.recording.wraps import plainly_wraps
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
        self._groups = [group for agent in network.agents for group in agent.sensors]
        self._watches = {group: StuckWatch(group) for group in self._groups if group.stuck_ticks}
        self._missing = np.zeros(len(network.outputs) + len(network.inputs), dtype=int)
        self._recent = np.empty((0, len(network.outputs)))
        self._wrapping: dict[str, None] = {}
        self._outside, self._stuck = self._missing.copy(), self._missing.copy()

    def read(self, recording: Recording) -> Iterator[Row]:
        network = self._network
        recording = replace(recording, every=network.every)
        return self.rows(read_rows(recording, channel_names(network), network.rate_hz))

    def rows(self, values: Iterable[list[float]]) -> Iterator[Row]:
        """As on a board, a value that is out of range or stuck is missing, and so is the rest of
        its group. A missing input stays as it was."""
        network, p = self._network, len(self._network.outputs)
        channels = network.outputs + network.inputs
        step, low, high = np.array([(c.resolution, c.low, c.high) for c in channels]).T
        inputs, source = [channel.safe for channel in network.inputs], iter(values)
        every, first = np.array([network.every.get(c.name, 1) for c in channels]), 0
        while block := list(islice(source, _BLOCK_ROWS)):
            self._find_wraps(np.array(block)[:, :p])
            steps = np.array(block) / step
            absent, outside = np.isnan(steps), (steps <= low - 1) | (steps >= high + 1)
            due = np.arange(first, first := first + len(block))[:, None] % every == 0
            stuck = self._find_stuck(block, due & ~absent) & ~outside
            self._missing += (absent & due).sum(axis=0)
            self._outside += (outside & due).sum(axis=0)
            self._stuck += stuck.sum(axis=0)
            absent |= outside | stuck
            whole = np.where(absent, 0, steps.clip(low, high).round()).astype(np.int64)
            counts, gaps = whole[:, :p].tolist(), absent.any(axis=1).tolist()
            for row, sampled, has_gap, unread in zip(block, counts, gaps, absent, strict=True):
                if has_gap:
                    for group in self._groups:
                        if any(unread[i] for i in group.channels):
                            for i in group.channels:
                                sampled[i] = None
                    inputs = np.where(unread[p:], inputs, row[p:]).tolist()
                else:
                    inputs = row[p:]
                yield Row(sampled, inputs)

    def _find_wraps(self, values: Array) -> None:
        self._recent = np.vstack([self._recent[-3:], values])
        for output, column in zip(self._network.outputs, self._recent.T, strict=True):
            span = (output.high - output.low) * output.resolution
            if not output.turn and plainly_wraps(column, span):
                self._wrapping[output.name] = None

    def _find_stuck(self, block: list[list[float]], read: NDArray[np.bool_]) -> NDArray[np.bool_]:
        stuck = np.zeros_like(read)
        for group, watch in self._watches.items():
            channels = list(group.channels)
            for row in np.flatnonzero(read[:, channels].all(axis=1)):
                stuck[row, channels] = watch.is_stuck([block[row][i] for i in channels])
        return stuck

    def report(self) -> dict[str, dict[str, int]]:
        """Warn of the samples that could not be used, and return their numbers."""
        for name in self._wrapping:
            _log.warning(
                "%s jumps from one end of its range to the other. If those are the same reading, "
                "as on a compass or a counter, give it wraps = true.",
                name,
            )
        names, report = channel_names(self._network), {}
        for key, counts, text in (
            ("missing", self._missing, "Samples are missing, and the bound does not cover those"),
            ("out_of_range", self._outside, "Samples are out of range, and count as missing"),
            ("stuck", self._stuck, "Samples stayed the same for stuck_s, and count as missing"),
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
        before = u.copy()
        yield Row(network.counts(both[n:]), control, both[:n], changes.get(tick))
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
