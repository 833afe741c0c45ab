"""Thresholds that guarantee a tolerance with the least traffic, and a reset period for a loss."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from scipy.optimize import minimize

from ebse_can.core.estimation import all_groups, group_gains, state_bounds
from ebse_can.core.protocol import Protocol
from ebse_can.network.build import revise, with_thresholds
from ebse_can.network.model import Array, Network
from ebse_can.network.schema import TriggerTable
from ebse_can.sim.faults import Script
from ebse_can.sim.offline import Row, estimate_rows
from ebse_can.sim.world import World

CURVE_FACTORS = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
RESET_TICKS = (15, 30, 60, 120, 300, 600, 1800)
_SLOPE = 1.5  # a group's send rate falls about as this power of its threshold
_MODEL_STEPS = 8
_LEAST_TRIALS, _MOST_TRIALS, _MOST_TICKS = 24, 160, 500_000
_ACCEPTABLE_ERROR = 1.1

Rows = Callable[[Protocol], Iterable[Row]]
Progress = Callable[[str, int, int], None]
"""Is told what is being done, how many steps are done, and of how many."""


def measure(network: Network, rows: Rows) -> dict[str, Any]:
    protocol = Protocol(network)
    return estimate_rows(protocol, rows(protocol))


def with_tolerances(network: Network, tolerances: dict[str, float]) -> Network:
    return revise(network, trigger=TriggerTable(rule="budget", tolerance=tolerances))


class _Frontier:
    """The thresholds that use up the tolerances. A weight per group picks one point among them."""

    def __init__(self, network: Network, tolerances: dict[str, float]) -> None:
        rows = [network.state_names.index(name) for name in tolerances]
        use = group_gains(network)[:, rows] / np.array(list(tolerances.values()))[:, None]
        self._use = use.max(axis=0)  # over the ticks of a cycle
        sensors = sum(len(agent.sensors) for agent in network.agents)
        spans = [
            min((c.high - c.low) * c.resolution for c in (channels[i] for i in group.channels))
            for number, group in enumerate(all_groups(network))
            for channels in [network.outputs if number < sensors else network.inputs]
        ]
        # A group that no tolerance limits still sends when it is off by a tenth of its range.
        self._most = np.minimum(np.array(spans) / 10, 1 / np.maximum(self._use.max(axis=0), 1e-300))

    def thresholds(self, weights: Array) -> Array:
        """Minimize Σ weight / fraction^slope, with each threshold a fraction of its largest."""
        use, weights = self._use * self._most, weights / weights.sum()

        def cost(logs: Array) -> tuple[float, Array]:
            terms = weights * np.exp(-_SLOPE * logs)
            return math.log(terms.sum()), -_SLOPE * terms / terms.sum()

        slack: Any = {
            "type": "ineq",
            "fun": lambda logs: 1 - use @ np.exp(logs),
            "jac": lambda logs: -use * np.exp(logs),
        }
        start = np.full(len(weights), -math.log(len(weights)))
        best = minimize(
            cost,
            start,
            jac=True,
            method="SLSQP",
            bounds=[(-14.0, 0.0)] * len(weights),
            constraints=[slack],
            options={"ftol": 1e-9, "maxiter": 200},
        )
        found = np.exp(best.x) * self._most
        found /= max(1.0, float((self._use @ found).max()))
        return np.array([_four_digits_below(each) for each in found])

    def weights_from(self, thresholds: Array, rates: Array) -> Array:
        weights: Array = np.maximum(rates, 1e-4) * (thresholds / self._most) ** _SLOPE
        return weights


def _four_digits_below(value: float) -> float:
    exponent = math.floor(math.log10(value)) - 3
    return float(f"{math.floor(value * (1 - 1e-9) / 10.0**exponent)}e{exponent}")


def to_tolerances(
    network: Network, wanted: dict[str, float], rule: str | None, rows: Rows, progress: Progress
) -> Network:
    """The network under this rule, by default its own, with these tolerances guaranteed."""
    if not wanted:
        return network
    if (rule or network.file.trigger.rule) == "budget":
        return with_tolerances(network, wanted)
    thresholds = {group.name: group.threshold for group in all_groups(network)}
    paper = with_thresholds(network, thresholds, trigger=TriggerTable())
    return _tune_thresholds(paper, wanted, rows, progress)


def _tune_thresholds(
    network: Network, tolerances: dict[str, float], rows: Rows, progress: Progress
) -> Network:
    """Every candidate guarantees the tolerances. Runs on `rows` only decide which is cheapest.

    First a model of rate against threshold is refitted a few times; then each group's weight is
    moved up and down, in ever smaller steps.
    """
    frontier, names = _Frontier(network, tolerances), [g.name for g in all_groups(network)]
    tried: dict[tuple[float, ...], tuple[tuple[int, int], Network, Array]] = {}
    trials = _MOST_TRIALS

    def run(thresholds: Array) -> tuple[tuple[int, int], Network, Array]:
        nonlocal trials
        if (key := tuple(thresholds.tolist())) not in tried:
            candidate = with_thresholds(network, dict(zip(names, key, strict=True)))
            summary = measure(candidate, rows)
            cost = summary["traffic"]["frames"], summary["traffic"]["bits"]
            tried[key] = cost, candidate, np.array(list(summary["send_rate"].values()))
            trials = min(_MOST_TRIALS, max(_LEAST_TRIALS, _MOST_TICKS // summary["ticks"]))
            progress("Trying thresholds", len(tried), trials)
        return tried[key]

    weights = best = np.ones(len(names))
    least = (1 << 62, 0)
    for _ in range(_MODEL_STEPS):
        thresholds = frontier.thresholds(weights)
        cost, _, rates = run(thresholds)
        if cost < least:
            least, best = cost, weights
        fitted = frontier.weights_from(thresholds, rates)
        weights = np.sqrt(weights / weights.sum() * fitted / fitted.sum())
    for factor, group in _moves(len(names)):
        if len(tried) >= trials:
            break
        weights = best * np.where(np.arange(len(names)) == group, factor, 1.0)
        if (cost := run(frontier.thresholds(weights))[0]) < least:
            least, best = cost, weights
    now = state_bounds(network)
    if all((now[name] or 0.0) <= tolerance for name, tolerance in tolerances.items()):
        run(np.array([group.threshold for group in all_groups(network)]))
    return min(tried.values(), key=lambda each: each[0])[1]


def _moves(groups: int) -> Iterator[tuple[float, int]]:
    for step in (8.0, 4.0, 4.0, 2.0, 2.0, 1.4, 1.4, 1.15):
        for group in range(groups):
            yield step, group
            yield 1 / step, group


def scaled(network: Network, factor: float) -> Network:
    """The same design with its guarantee this many times as wide."""
    trigger = network.file.trigger
    if trigger.rule == "budget":
        return with_tolerances(network, {k: v * factor for k, v in trigger.tolerance.items()})
    return with_thresholds(network, {g.name: g.threshold * factor for g in all_groups(network)})


def traffic_curve(network: Network, rows: Rows, progress: Progress) -> list[dict[str, Any]]:
    points = []
    for done, factor in enumerate(CURVE_FACTORS, start=1):
        candidate = scaled(network, factor)
        summary = measure(candidate, rows)
        points.append(
            {
                "factor": factor,
                "frames_per_tick": summary["traffic"]["frames"] / summary["ticks"],
                "bits_of_periodic": summary["traffic"]["bits_of_periodic"],
                "bound": state_bounds(candidate),
                "rms_from_central": summary["rms_from_central"],
            }
        )
        progress("Tracing traffic against error", done, len(CURVE_FACTORS))
    return points


def tune_reset(
    network: Network, loss: float, seed: int, seconds: float, progress: Progress
) -> tuple[Network, list[dict[str, float]]]:
    """Of the periods whose error is within 10% of the best one's, take that with the fewest bits.

    The error is the RMS distance from the centralized estimate, relative to a lossless run's.
    """

    def simulate(candidate: Network, probability: float) -> tuple[Array, float]:
        world = World(Protocol(candidate), seed, Script().with_loss(probability))
        world.run(seconds)
        summary = world.finish()
        distances = np.array(list(summary["rms_from_central"].values()))
        return distances, summary["traffic"]["bits_of_periodic"]

    floor = np.array(Protocol(network).check.units)
    lossless = np.maximum(simulate(network, 0.0)[0], floor)
    periods = [ticks / network.rate_hz for ticks in RESET_TICKS]
    periods = [
        float(f"{each:.3g}") for each in periods if each <= seconds / 2 or each == periods[0]
    ]
    table, candidates = [], []
    for period_s in periods:
        reset = network.file.reset.model_copy(update={"period_s": period_s})
        candidates.append(revise(network, reset=reset))
        distances, bits = simulate(candidates[-1], loss)
        error = float(np.mean(np.maximum(distances, floor) / lossless))
        table.append({"period_s": period_s, "error_of_lossless": error, "bits_of_periodic": bits})
        progress("Trying reset periods", len(table), len(periods))
    limit = _ACCEPTABLE_ERROR * min(row["error_of_lossless"] for row in table)
    good = [i for i, row in enumerate(table) if row["error_of_lossless"] <= limit]
    return candidates[min(good, key=lambda i: table[i]["bits_of_periodic"])], table
