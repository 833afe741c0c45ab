"""Five ways of sending on the five networks, each tuned to the same error.

The error is the RMS distance from the centralized estimate, with each state in units of its bound
at the file's thresholds. The target is what the paper's trigger reaches with those thresholds.
Each method's one knob (a scale on thresholds or tolerances, or the period) is bisected to the
target. Methods that send inputs also get the best of four input thresholds, and the lower rate the
better of two observers. The three event-based methods are charged this product's housekeeping.
Periodic sending must notice a dead board as soon as we do, and is charged the least that can do it:
an empty frame wherever a board would be silent for our whole timeout. It pays for no clock.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.common import CONFIGS, DATA, have_recordings, table
from benchmarks.senders import Holding, Resampled
from ebse_can.core.estimation import state_bounds
from ebse_can.core.protocol import Protocol
from ebse_can.design.tune import scaled, with_tolerances
from ebse_can.network.build import load_network, periodic, revise, with_thresholds
from ebse_can.network.model import Network
from ebse_can.recording import Recording, read_rows
from ebse_can.sim.offline import Quantizer, channel_names, estimate_rows, simulated_rows
from ebse_can.sim.world import World
from ebse_can.wire.frame import frame_bits

RECORDINGS = {"rav4": "rav4/drive.csv", "tclab": "tclab/steps.csv"}
INPUT_FACTORS = (0.0, 0.3, 1.0, 3.0)
_CUBE_INPUT_THRESHOLD = 0.01  # its file sends inputs periodically
_SEED, _MOST_TICKS, _BISECTIONS = 1, 10_000, 9

Summary = dict[str, Any]
Make = Callable[[float], Protocol]


class Contest:
    def __init__(self, name: str) -> None:
        self.network = network = load_network(CONFIGS / f"{name}.toml")
        self.bounds = state_bounds(network)
        self._ticks = min(_MOST_TICKS, round(network.file.simulation.seconds * network.rate_hz))
        self._recorded = None
        if name in RECORDINGS:
            recording = Recording(DATA / RECORDINGS[name])
            values = read_rows(recording, channel_names(network), network.rate_hz)
            self._recorded = list(Quantizer(network).rows(values))
        self.target = self.run(Protocol(network))["error"]

    def run(self, protocol: Protocol) -> Summary:
        summary = estimate_rows(
            protocol, self._recorded or simulated_rows(protocol, _SEED, self._ticks)
        )
        relative = [
            summary["rms_from_central"][name] / bound for name, bound in self.bounds.items()
        ]
        return summary | {
            "error": float(np.sqrt(np.mean(np.square(relative)))),
            "protocol": protocol,
        }

    def bisect(self, make: Make, low: float, high: float, whole: bool = False) -> Iterator[Summary]:
        """Yield each run that meets the target."""
        for _ in range(_BISECTIONS):
            knob = round((low * high) ** 0.5) if whole else (low * high) ** 0.5
            summary = self.run(make(knob))
            if summary["error"] <= self.target:
                low = knob
                yield summary
            else:
                high = knob
            if whole and high - low <= 1:
                return

    def thresholds(self, sensors: float, inputs: float, rule: Any = None) -> Protocol:
        wanted = {}
        for agent in self.network.agents:
            wanted |= {group.name: group.threshold * sensors for group in agent.sensors}
            wanted |= {
                g.name: (g.threshold or _CUBE_INPUT_THRESHOLD) * inputs for g in agent.actuators
            }
        return Protocol(with_thresholds(self.network, wanted), rule)

    def candidates(self, method: str) -> Iterator[Summary]:
        if method == "periodic":
            yield self.run(Protocol(periodic(self.network)))
        elif method == "budget trigger":
            base = self.thresholds(1, 1).network
            budget = with_tolerances(base, self.bounds)
            yield from self.bisect(lambda k: Protocol(scaled(budget, k)), 1 / 16, 16)
        else:
            for inputs in INPUT_FACTORS if self.network.inputs else (1.0,):
                yield from self._with_inputs(method, inputs)

    def _with_inputs(self, method: str, inputs: float) -> Iterator[Summary]:
        if method == "lower rate":
            for rule in (Holding, Resampled):
                yield from self.bisect(
                    lambda k, rule=rule: self.thresholds(1, inputs, partial(rule, every=int(k))),
                    0.9,
                    200,
                    whole=True,
                )
        else:
            rule = Holding if method == "send-on-delta" else None
            yield from self.bisect(lambda k: self.thresholds(k, inputs, rule), 1 / 16, 16)


def _housekeeping(network: Network, seconds: float) -> float:
    """Bits a second, from a run of the whole protocol."""
    world = World(Protocol(network), _SEED)
    world.run(seconds)
    kinds = world.finish()["traffic"]["by_kind"]
    data = "measurement", "correction", "input"
    return sum(entry["bits"] for kind, entry in kinds.items() if kind not in data) / seconds


def _signs_of_life(best: Summary) -> float:
    """Bits a second of the empty frames that periodic sending needs."""
    protocol, rates = best["protocol"], best["send_rate"]
    network, needed = protocol.network, 1 / (protocol.schedule.timeout_ticks + 2)
    heard = [
        max(rates[g.name] for g in a.sensors + a.actuators) for a in network.agents if a.speaks
    ]
    lacking = sum(max(0.0, needed - rate) for rate in heard)
    return lacking * network.rate_hz * sum(frame_bits(0, extended=False, fd=False))


def _rows(name: str) -> Iterator[list[object]]:
    contest = Contest(name)
    reference = next(contest.candidates("periodic"))
    for method in ("lower rate", "send-on-delta", "paper's trigger", "budget trigger"):
        best = min(
            contest.candidates(method), key=lambda s: s["traffic"]["bits"], default=reference
        )
        network, seconds = best["protocol"].network, best["seconds"]
        bits, state = best["traffic"]["bits"] / seconds, "-"
        if "rms_state" in best:
            ratios = [v / reference["rms_state"][k] for k, v in best["rms_state"].items()]
            state = f"{np.mean(ratios):.2f}"
        if method == "lower rate":
            extra, lean = _signs_of_life(best), "-"
        else:
            keys = network.file.protocol.model_copy(update={"lean": True})
            extra = _housekeeping(network, seconds)
            lean = f"{bits + _housekeeping(revise(network, protocol=keys), seconds):,.0f}"
        error = f"{best['error'] / contest.target:.2f}"
        yield [name, method, error, state, bits, f"{bits + extra:,.0f}", lean]
    yield [
        name,
        "every tick",
        "0",
        "1",
        *[reference["traffic"]["bits"] / reference["seconds"]] * 2,
        "-",
    ]


def run(seconds: float | None) -> None:
    names = ["cube", "batch_reactor", "two_tanks", *(RECORDINGS if have_recordings() else ())]
    titles = ["network", "method", "error / target", "RMS state / every tick", "data bits/s"]
    table([*titles, "all bits/s", "with `lean`"], [row for name in names for row in _rows(name)])
