"""How a model does on the end of the recording, when it was fitted to the rest."""

from dataclasses import dataclass, replace

import numpy as np

from ebse_can.fit.data import Data
from ebse_can.fit.identify import Identified, identify_like
from ebse_can.fit.noise import kalman_filtered
from ebse_can.fit.search import Progress
from ebse_can.network.model import Array

_HELD_OUT_SHARE = 0.2
_RUN_AWAY = 1e9  # spreads


@dataclass(frozen=True)
class Score:
    """By output. NaN where the held-out rows are constant or absent, or the simulation ran away.

    `simulated` is absolute. It starts from the fitted x0, and again at `first_tick` from the
    state that the rows before leave the observer in.
    """

    first_tick: int
    simulated: Array
    fit_percent: Array
    prediction_percent: Array
    rms_error: Array


def first_held_out(data: Data) -> int:
    seen = np.flatnonzero(data.measured.any(axis=0))
    return int(seen[round(len(seen) * (1 - _HELD_OUT_SHARE))])


def held_out_score(data: Data, whole: Identified, progress: Progress) -> Score:
    """Only the structure is taken from `whole`. Every number is fitted anew."""
    split = first_held_out(data)
    early = identify_like(data.until(split), whole, progress)
    filtered = kalman_filtered(early.plant, early.noise, data)
    restarted = replace(early.plant, x0=filtered.states[:, split])
    simulated = np.hstack(
        [early.plant.simulate(data.u[:, :split]), restarted.simulate(data.u[:, split:])]
    )
    simulated[~(np.abs(simulated) < _RUN_AWAY)] = np.nan
    y, measured = data.y[:, split:], data.measured[:, split:]

    def rms(errors: Array) -> Array:
        return np.asarray(np.sqrt((errors**2).sum(axis=1, where=measured) / measured.sum(axis=1)))

    with np.errstate(invalid="ignore"):
        spread = rms(y - ((y * measured).sum(axis=1) / measured.sum(axis=1))[:, None])
        spread[spread < 1e-9] = np.nan
        missed, surprise = rms(y - simulated[:, split:]), rms(filtered.innovations[:, split:])
    return Score(
        first_tick=split,
        simulated=data.output_scale.absolute(simulated),
        fit_percent=100 * (1 - missed / spread),
        prediction_percent=100 * (1 - surprise / spread),
        rms_error=missed * data.output_scale.spread,
    )
