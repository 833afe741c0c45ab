"""The whole fit: from samples to a network, its score and its warnings."""

import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ebse_can.errors import DesignError, InputError
from ebse_can.fit.advice import advice, instability
from ebse_can.fit.candidate import Focus
from ebse_can.fit.data import standardized
from ebse_can.fit.dead_time import find_dead_times, shifted, with_dead_times
from ebse_can.fit.identify import MOST_ORDER, highest_order, identify, supported_order
from ebse_can.fit.layout import fitted_network
from ebse_can.fit.physical import physical
from ebse_can.fit.samples import Samples, require_support
from ebse_can.fit.score import Score, first_held_out, held_out_score
from ebse_can.fit.search import Progress
from ebse_can.fit.text import network_text
from ebse_can.fit.wraps import unwrapped, with_exact_turns
from ebse_can.network.model import Array, Network


@dataclass(frozen=True)
class Fitted:
    """`network` is fitted to all rows, and `simulated` is its free simulation of them."""

    samples: Samples
    network: Network
    focus: Focus
    simulated: Array
    score: Score
    warnings: list[str]
    dead_ticks: tuple[int, ...] = ()

    def summary(self) -> dict[str, Any]:
        network, score, ticks = self.network, self.score, self.simulated.shape[1]
        own = len(network.A) - sum(self.dead_ticks)
        poles = sorted(
            np.linalg.eigvals(network.A[:own, :own]).astype(complex),
            key=lambda z: (-abs(z), -z.imag),
        )

        def by_output(values: Array) -> dict[str, float | None]:
            pairs = zip(self.samples.outputs.names, values.tolist(), strict=True)
            return {name: value if math.isfinite(value) else None for name, value in pairs}

        return {
            "network": network.name,
            "order": len(network.states),
            "states": list(network.state_names),
            "dead_time_s": {
                name: ticks / network.rate_hz
                for name, ticks in zip(self.samples.inputs.names, self.dead_ticks, strict=False)
                if ticks
            },
            "rate_hz": network.rate_hz,
            "rows": ticks,
            "held_out_rows": ticks - score.first_tick,
            "focus": self.focus,
            "fit_percent": by_output(score.fit_percent),
            "prediction_percent": by_output(score.prediction_percent),
            "rms_error": by_output(score.rms_error),
            "poles": [[float(pole.real), float(pole.imag)] for pole in poles],
            "stable": bool(abs(poles[0]) < 1),
            "warnings": self.warnings,
        }

    def text(self) -> str:
        """The network file."""
        fits = self.summary()["fit_percent"].items()
        scores = ", ".join(f"{name} {fit:.1f}%" for name, fit in fits if fit is not None)
        paragraphs = [
            f"Fitted by `ebse-can fit` to {self.samples.source.name}. On held-out rows, free "
            f"simulation gave: {scores or 'no score'}.",
            *(f"Warning: {each}" for each in self.warnings),
        ]
        lines = [line for each in paragraphs for line in textwrap.wrap(each, 98)]
        return network_text(self.network.file, lines)


def fit_network(
    samples: Samples,
    name: str,
    *,
    order: int | None = None,
    wraps: Mapping[str, tuple[float, float]] | None = None,
    focus: Focus | None = None,
    allow_unstable: bool = False,
    progress: Progress = lambda *_: None,
) -> Fitted:
    """Raises InputError if the data cannot support a model, and DesignError for an unstable one."""
    samples = unwrapped(samples, wraps or {})
    warnings = [*samples.warnings, *require_support(samples)]
    data = standardized(samples.outputs.values, samples.inputs.values)
    if order and order > (most := supported_order(data.until(first_held_out(data)))):
        cause = "the limit is" if most == MOST_ORDER else "the recording is too short for more than"
        raise InputError(f"{samples.source}: --order {order}: {cause} {most}. Choose a lower one.")
    try:
        searching = not order and focus != "prediction" and len(data.u)
        delays = find_dead_times(data, highest_order(data), progress) if searching else []
        inputs, first = data.input_scale.absolute(data.u), max(delays, default=0)
        data, samples = shifted(data, delays, first), samples.since(first)
        found = identify(data, order, focus, progress)
        if found.plant.radius >= 1 and not allow_unstable:
            raise DesignError(
                f"{samples.source}: {instability(found.plant.radius, samples.rate_hz)}. If the "
                "plant is unstable, pass --allow-unstable. If not, record for longer, try another "
                "--order, or force a stable model with --focus simulation."
            )
        model, score = physical(found, data), held_out_score(data, found, progress)
        model = with_dead_times(with_exact_turns(model, samples), delays, inputs)
    except np.linalg.LinAlgError as error:
        raise DesignError(
            f"{samples.source}: no model could be fitted: {error} Try a lower --order, or a "
            "recording in which the signals move more."
        ) from None
    return Fitted(
        samples,
        fitted_network(model, samples, name),
        found.focus,
        data.output_scale.absolute(found.plant.simulate(data.u)),
        score,
        warnings + advice(samples, data, found, score),
        model.dead_ticks,
    )
