"""What a user should know before trusting a fitted model."""

import math

import numpy as np

from ebse_can.fit.data import Data
from ebse_can.fit.identify import Identified
from ebse_can.fit.linear import regress
from ebse_can.fit.residuals import reacting_inputs
from ebse_can.fit.samples import Samples
from ebse_can.fit.score import Score
from ebse_can.network.model import Array

_POOR_PERCENT = 50
_LEAST_TIME_CONSTANTS = 2.01
_LEAST_EFFECT = 0.01  # of an output's spread


def instability(radius: float, rate_hz: float) -> str:
    doubling_s = math.log(2) / math.log(max(radius, 1 + 1e-12)) / rate_hz
    return (
        f"the fit is unstable: it has a pole of radius {radius:.6g}, which doubles a deviation "
        f"every {doubling_s:.3g} s"
    )


def advice(samples: Samples, data: Data, found: Identified, score: Score) -> list[str]:
    return [
        *_on_poles(found.plant.radius, data.ticks, samples.rate_hz),
        *_on_inputs(samples, data, found, score),
        *_on_score(samples, score),
    ]


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names))


def _on_poles(radius: float, ticks: int, rate_hz: float) -> list[str]:
    if radius >= 1:
        return [f"As allowed, {instability(radius, rate_hz)}. Free simulation cannot score it."]
    if radius < math.exp(-_LEAST_TIME_CONSTANTS / ticks):
        return []
    return [
        f"The model does not settle within the {ticks / rate_hz:.4g} s of the recording. Either "
        "the plant integrates or is slightly unstable, or the recording is too short to show its "
        "steady state. Do not trust the operating point."
    ]


def _on_inputs(samples: Samples, data: Data, found: Identified, score: Score) -> list[str]:
    names, warnings = samples.inputs.names, []
    if not names:
        return []
    if reacting := reacting_inputs(data):
        warnings.append(
            f"The outputs help to predict {_listed([names[i] for i in reacting])}: a loop was "
            "closed, or an input acts within its own tick. Under feedback, the model is only as "
            "good as the set-point steps or the dither in the recording."
        )
    if plain := [name for name, row in zip(names, data.u, strict=True) if _is_one_tone(row)]:
        warnings.append(
            f"{_listed(plain)} is a single sine or a ramp, which shows the plant at one frequency "
            "only. Record steps or a random signal."
        )
    early = data.u[:, : score.first_tick]
    if late := [name for name, row in zip(names, early, strict=True) if np.ptp(row) < 1e-6]:
        warnings.append(
            f"{_listed(late)} stays constant until the held-out rows, so the score is worse than "
            "the model. Move every input early in the recording."
        )
    if found.plant.radius < 1:
        still = found.plant.simulate(0 * data.u)
        alone = (data.u * row[:, None] for row in np.eye(len(names)))
        effects = [(found.plant.simulate(u) - still).std(axis=1).max() for u in alone]
        if idle := [name for name, e in zip(names, effects, strict=True) if e < _LEAST_EFFECT]:
            warnings.append(
                f"{_listed(idle)} has next to no effect on any output. Move it more, or leave it "
                "out of --inputs."
            )
    return warnings


def _is_one_tone(u: Array) -> bool:
    before = np.vstack([u[1:-1], np.diff(u[:-1]), np.ones(len(u) - 2)])
    return bool(
        (u[2:] - regress(u[None, 2:], before) @ before).std() < 0.01 * np.abs(np.diff(u)).mean()
    )


def _on_score(samples: Samples, score: Score) -> list[str]:
    names, warnings = samples.outputs.names, []
    by_name = list(zip(names, score.fit_percent, score.prediction_percent, strict=True))
    if unscored := [name for name, _, predicted in by_name if math.isnan(predicted)]:
        warnings.append(
            f"{_listed(unscored)} is constant or missing in the last fifth, so it has no score. "
            "Keep the plant moving to the end of the recording."
        )
    if not samples.inputs.names:
        if poor := [name for name, _, predicted in by_name if predicted < 10]:
            warnings.append(
                f"The model predicts {_listed(poor)} hardly better than a constant does. Record "
                "faster, or give what drives the plant with --inputs."
            )
    elif poor := [
        name
        for name, fit, predicted in by_name
        if not fit >= _POOR_PERCENT and predicted == predicted
    ]:
        warnings.append(
            f"The fit of {_listed(poor)} is poor on the held-out rows: under {_POOR_PERCENT}%. "
            "An input may be missing, the plant may be far from linear, or those rows may hold "
            "little but noise. Look at --report, and record longer with larger input steps."
        )
    return warnings
