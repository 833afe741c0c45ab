"""The tables of a network file for a fitted model: signals, triggers, agents and a bus."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ebse_can.core.protocol import Protocol
from ebse_can.errors import DesignError
from ebse_can.files.tables import validate
from ebse_can.fit.physical import Physical
from ebse_can.fit.samples import Samples, Signals
from ebse_can.network.build import build, require_stable
from ebse_can.network.model import Array, Network
from ebse_can.network.schema import NetworkFile

_ROOM_SPANS, _MOST_REACH_SPANS = 2, 10
_LEAST_STEPS, _MOST_STEPS = 1e3, 1e6  # in the span that was recorded
_STEPS_PER_SPREAD = 4
_LEAST_LEVELS = 30  # with fewer values, a grid is the experiment's and not the sensor's
_THRESHOLD_SPREADS = 3
_INPUT_THRESHOLD_SHARE = 0.01  # of its spread
_LEAST_THRESHOLD_SHARE = 0.02  # so that what an input leaves untold does not trigger a sensor
_MOST_AGENTS = 8
_MOST_SIMULATED_TICKS = 3000
_COMFORTABLE_LOAD = 0.7
_BUSES: tuple[dict[str, Any], ...] = (
    {"bitrate": 500_000},
    {"bitrate": 1_000_000},
    {"bitrate": 1_000_000, "fd": True, "data_bitrate": 5_000_000},
    {"bitrate": 1_000_000, "fd": True, "data_bitrate": 8_000_000},
)


def fitted_network(model: Physical, samples: Samples, name: str) -> Network:
    """On the plainest bus that carries its worst tick, with an agent per output if that fits."""
    outputs = _channels(samples.outputs, model.output_point, model.innovation_spread, model.reach)
    for output in (each for each in outputs if each["name"] in samples.wraps):
        low, high = samples.wraps[output["name"]]
        resolution = min(
            output["resolution"], 10.0 ** math.floor(math.log10((high - low) / _LEAST_STEPS))
        )
        output |= {"range": [low, high], "resolution": resolution, "wraps": True}
    inputs = _channels(samples.inputs, model.input_point)
    states = _states(model, outputs, inputs)
    x0 = model.x0 + [state["operating_point"] for state in states]
    ticks = min(samples.outputs.values.shape[1], _MOST_SIMULATED_TICKS)
    raw = {
        "format": 1,
        "name": "".join(filter(str.isprintable, name))[:100].strip() or "fitted",
        "rate_hz": samples.rate_hz,
        "model": {
            "time": "discrete",
            "states": states,
            "outputs": outputs,
            "A": _digits(model.A, 14),
            "C": _digits(model.C, 14),
        }
        | ({"inputs": inputs, "B": _digits(model.B, 14)} if inputs else {}),
        "observer": {
            "x0": _digits(x0, 14),
            "kalman": {"Q": _digits(model.Q, 14), "R": _digits(model.R, 4)},
        },
        "simulation": {
            "seconds": _digits(ticks / samples.rate_hz, 3),
            "process_noise": _digits(model.process_noise, 3),
            "measurement_noise": _digits(np.sqrt(model.R), 3),
        },
    }
    sensors, actuators = _groups(model, samples, outputs, inputs)
    loads: list[tuple[float, Network]] = []
    for count, bus in _arrangements(min(len(sensors), _MOST_AGENTS)):
        agents = [
            {"name": f"node{i + 1}", "id": i + 1, "sensors": sensors[i::count]}
            | {"actuators": actuators[i::count]}
            for i in range(count)
        ]
        source = f"The model of {samples.source}"
        file = validate(NetworkFile, raw | {"bus": bus, "agents": agents}, source)
        network = require_stable(build(file, source))
        protocol = Protocol(network)
        if not protocol.misfit():
            if protocol.schedule.worst_case_load <= _COMFORTABLE_LOAD:
                return network
            loads.append((protocol.schedule.worst_case_load, network))
    if not loads:
        raise DesignError(
            f"{samples.source}: at {samples.rate_hz:g} Hz these signals fit on no CAN bus. "
            "Choose a lower rate with --rate HZ, or fewer signals."
        )
    return min(loads, key=lambda each: each[0])[1]


def _arrangements(agents: int) -> Iterator[tuple[int, dict[str, Any]]]:
    for count in sorted({agents, min(agents, 2), 1}, reverse=True):
        for bus in _BUSES:
            yield count, bus


def _digits(values: Array | float, count: int) -> Any:
    """As Python numbers, with so many significant digits."""
    if np.ndim(values):
        return [_digits(each, count) for each in np.asarray(values)]
    return float(f"{values:.{count}g}") + 0.0


def _channels(
    signals: Signals, points: Array, noise: Array | None = None, reach: Array | None = None
) -> list[dict[str, Any]]:
    channels = []
    for i, row in enumerate(signals.values):
        levels = np.unique(row[~np.isnan(row)])
        span = levels[-1] - levels[0]
        low, high = levels[0] - _ROOM_SPANS * span, levels[-1] + _ROOM_SPANS * span
        if reach is not None:
            low = np.clip(reach[i, 0] - span, levels[0] - _MOST_REACH_SPANS * span, low)
            high = np.clip(reach[i, 1] + span, high, levels[-1] + _MOST_REACH_SPANS * span)
        coarse = 10.0 ** math.floor(math.log10(span))
        ends = np.array([math.floor(low / coarse), math.ceil(high / coarse)]) * coarse
        channels.append(
            {
                "name": signals.names[i],
                "unit": signals.units[i],
                "operating_point": round(float(points[i]), 7 - math.floor(math.log10(span))) + 0.0,
                "range": _digits(ends, 15),
                "resolution": _resolution(levels, math.inf if noise is None else noise[i]),
            }
        )
    return channels


def _resolution(levels: Array, noise: float) -> float:
    """A power of ten whose rounding is lost in the noise, but no finer than the recording's."""
    span = levels[-1] - levels[0]
    wanted = np.clip(noise / _STEPS_PER_SPREAD, span / _MOST_STEPS, span / _LEAST_STEPS)
    exponent = math.floor(math.log10(max(wanted, 1e-13 * np.abs(levels).max())) + 1e-9)
    while len(levels) >= _LEAST_LEVELS:
        steps = levels / 10.0 ** (exponent + 1)
        if np.abs(steps - steps.round()).max() > 1e-3 or np.ptp(steps) < 1:
            break
        exponent += 1
    return float(f"1e{exponent}")


def _states(
    model: Physical, outputs: list[dict[str, Any]], inputs: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    keys, taken = ("name", "unit", "operating_point"), {"tick"}
    states = [{key: outputs[i][key] for key in keys} for i in model.shown]
    for number in range(1, len(model.A) - sum(model.dead_ticks) - len(states) + 1):
        states.append({"name": f"hidden{number}", "unit": "", "operating_point": 0.0})
    for each, delay in zip(inputs, model.dead_ticks, strict=False):
        like = {key: each[key] for key in keys}
        states += [like | {"name": f"{each['name']}_ago{k + 1}"} for k in range(delay)]
    taken |= {f"sent_{output['name']}" for output in outputs}  # the other columns of `estimate`
    for state in states:
        while state["name"] in taken:
            state["name"] += "_"
        taken.add(state["name"])
    return states


def _groups(
    model: Physical, samples: Samples, outputs: list[dict[str, Any]], inputs: list[dict[str, Any]]
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """Noise alone seldom reaches a sensor's threshold."""
    sensors, actuators = [], []
    spans = [np.ptp(output["range"]) for output in outputs]  # an unwrapped angle spreads far wider
    least = _LEAST_THRESHOLD_SHARE * np.minimum(
        np.nanstd(samples.outputs.values, axis=1), np.divide(spans, 4)
    )
    wanted = np.maximum(_THRESHOLD_SPREADS * model.innovation_spread, least)
    for output, value in zip(outputs, wanted, strict=True):
        threshold = max(value, 2 * output["resolution"])
        sensors.append({"outputs": [output["name"]], "threshold": _digits(threshold, 2)})
    for each, row in zip(inputs, samples.inputs.values, strict=True):
        threshold = _INPUT_THRESHOLD_SHARE * np.nanstd(row)
        actuators.append({"inputs": [each["name"]], "threshold": _digits(threshold, 1)})
    return sensors, actuators
