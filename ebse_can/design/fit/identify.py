"""From standardized data to a plant and its noise: which criterion, and which order."""

from dataclasses import dataclass, replace

import numpy as np

from ebse_can.design.fit.data import Data, causally_filled
from ebse_can.design.fit.linear import Model
from ebse_can.design.fit.noise import Noise, estimate_noise, observed_basis
from ebse_can.design.fit.refine import LEAST_VARIANCE
from ebse_can.design.fit.residuals import are_white, memory_ticks, reacting_inputs
from ebse_can.design.fit.search import Candidate, Focus, Progress, Search
from ebse_can.network.model import Array

MOST_ORDER = 30
_USUAL_MOST_ORDER = 10
_SAMPLES_PER_PARAMETER = 3
_AS_GOOD = 1.05  # in RMS error
_SMALL_ERROR = 0.1  # of an output's spread: feedback cannot bias a model that misses so little


@dataclass(frozen=True)
class Identified:
    """`rest` is the input under which the plant had settled before tick 0, if it had."""

    plant: Model
    noise: Noise
    focus: Focus
    rest: Array | None


def supported_order(data: Data) -> int:
    """The highest order whose parameters the samples outnumber well."""
    p, q = len(data.y), len(data.u)
    by_samples = int(data.measured.sum()) // (_SAMPLES_PER_PARAMETER * (2 * p + q + 1))
    return max(1, min(MOST_ORDER, by_samples, p * (data.ticks // 6 - 1)))


def identify(data: Data, order: int | None, focus: Focus | None, progress: Progress) -> Identified:
    """Choose what is None."""

    def search(focus: Focus) -> Candidate:
        if order:
            return Search(data, focus, order, progress).at_highest_order()
        highest = min(supported_order(data), max(_USUAL_MOST_ORDER, 2 * len(data.y)))
        return Search(data, focus, highest, progress).best()

    best = search((focus or "simulation") if len(data.u) else "prediction")
    if best.focus == "simulation" and focus is None and not _is_complete(best, data):
        predictor = search("prediction")
        best = predictor if _prefer(predictor, best, data) else best
    plant = best.plant()
    plant = plant.transformed(observed_basis(plant, data.ticks))
    progress("Fitting the noise, at order", plant.order, None)
    errors = best.trial.errors()
    variances = best.trial.variances / memory_ticks(errors) + LEAST_VARIANCE
    noise = estimate_noise(plant, causally_filled(data), variances)
    return Identified(plant, noise, best.focus, best.rest)


def _is_complete(simulator: Candidate, data: Data) -> bool:
    """White errors leave a predictor nothing to add, unless a pole is pressing outwards."""
    trial = simulator.trial
    settles = trial.model.radius < 1 - 1 / data.ticks
    exact = trial.variances.max() < 10 * LEAST_VARIANCE
    return settles and (exact or are_white(trial.errors(), trial.problem.counts))


def _prefer(predictor: Candidate, simulator: Candidate, data: Data) -> bool:
    """A predictor also models the disturbances, and feedback does not bias it.

    But where the plant is not quite linear, it gives up the slow response for the fast one.
    """
    plant, missed = predictor.plant(), np.sqrt(simulator.trial.variances)
    if plant.radius >= 1:
        clearly_better = predictor.trial.variances < 0.8 * simulator.trial.variances
        pressing = simulator.trial.model.radius > 1 - 1 / data.ticks
        return bool(clearly_better.any() and (pressing or reacting_inputs(data)))
    if missed.max() > _SMALL_ERROR and reacting_inputs(data):
        return True
    errors = (data.y - _best_started(plant, data).simulate(data.u)) * data.measured
    rms = np.sqrt((errors**2).sum(axis=1) / simulator.trial.problem.counts)
    return bool((rms < _AS_GOOD * missed).all())


def _best_started(plant: Model, data: Data) -> Model:
    """A predictor soon forgets its x0, so that is no fair start for a simulation."""
    errors, ticks = data.y - plant.simulate(data.u), min(data.ticks, 5000)
    still, seen = replace(plant, offset=0 * plant.offset), data.measured[:, :ticks]
    starts = np.eye(plant.order)
    responses = [replace(still, x0=x0).simulate(0 * data.u[:, :ticks])[seen] for x0 in starts]
    change = np.linalg.lstsq(np.array(responses).T, errors[:, :ticks][seen], rcond=1e-8)[0]
    return replace(plant, x0=plant.x0 + change)
