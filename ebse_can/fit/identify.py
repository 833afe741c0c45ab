"""From standardized data to a plant and its noise: which criterion, and which order."""

from dataclasses import dataclass, replace

import numpy as np

from ebse_can.fit.candidate import Candidate, Focus
from ebse_can.fit.data import Data, causally_filled
from ebse_can.fit.infer import with_inferred_inputs
from ebse_can.fit.linear import Model
from ebse_can.fit.noise import Noise, estimate_noise, observed_basis
from ebse_can.fit.refine import LEAST_VARIANCE
from ebse_can.fit.residuals import are_white, memory_ticks, reacting_inputs
from ebse_can.fit.search import Progress, Search
from ebse_can.fit.start import looks_at_rest, possible_rest
from ebse_can.network.model import Array

MOST_ORDER = 30
_USUAL_MOST_ORDER = 10
_SAMPLES_PER_PARAMETER = 3
_AS_GOOD = 1.05  # in RMS error
_DOUBT_OF_REST = 0.1  # the error, in spreads, that overrules a start that looks like rest
_SMALL_ERROR = 0.1  # of an output's spread: feedback cannot bias a model that misses so little
_LARGE_ERROR = 0.45
_INTEGRATOR_FOLDS = 10  # a pole that decays by no more e-foldings in the recording may be one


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


def highest_order(data: Data) -> int:
    """Where the search stops."""
    return min(supported_order(data), max(_USUAL_MOST_ORDER, 2 * len(data.y)))


def identify(data: Data, order: int | None, focus: Focus | None, progress: Progress) -> Identified:
    """Choose what is None."""
    highest = order or highest_order(data)

    def predictor() -> Candidate:
        search = Search(data, "prediction", highest, progress)
        return search.at_highest_order(None) if order else search.best(None)

    if focus == "prediction" or not len(data.u):
        return _with_noise(predictor(), data, progress)
    best = _simulator(Search(data, "simulation", highest, progress), data, bool(order))
    if mended := _mended(data, best, progress):
        best = _simulator(Search(mended, "simulation", highest, progress), mended, bool(order))
        data = mended
    if focus is None and not _is_complete(best, data) and _prefer(rival := predictor(), best, data):
        best = rival
    return _with_noise(best, data, progress)


def identify_like(data: Data, pattern: Identified, progress: Progress) -> Identified:
    """A model with the pattern's order, focus and kind of start, but with none of its numbers."""

    def search(data: Data) -> Candidate:
        return Search(data, pattern.focus, pattern.plant.order, progress).at_highest_order(
            pattern.rest
        )

    if mended := _mended(data, best := search(data), progress):
        return _with_noise(search(mended), mended, progress)
    return _with_noise(best, data, progress)


def _mended(data: Data, first: Candidate, progress: Progress) -> Data | None:
    """The data with better guesses at its missing inputs, if a first fit can give them."""
    if first.focus == "prediction" or not data.bridged.any():
        return None
    if first.trial.variances.max() > _SMALL_ERROR**2 and reacting_inputs(data):
        return None
    variances = first.trial.variances
    mended = with_inferred_inputs(data, first.plant(), variances)
    second = Search(mended, first.focus, first.order, progress).refitted(first, first.rest)
    return with_inferred_inputs(data, second.plant(), variances)


def _simulator(search: Search, data: Data, order_is_given: bool) -> Candidate:
    run, rest = search.at_highest_order if order_is_given else search.best, possible_rest(data)
    if rest is None:
        return run(None)
    if not looks_at_rest(data):
        settled = search.refitted(free := run(None), rest)
        return free if free.improves_on(settled, drift=0) else settled
    settled = run(rest)
    if are_white(settled.trial.errors, settled.trial.problem.counts):
        return settled
    return free if (free := run(None)).improves_on(settled, _DOUBT_OF_REST) else settled


def _with_noise(best: Candidate, data: Data, progress: Progress) -> Identified:
    plant = best.plant(_may_be_unstable(data))
    plant = plant.transformed(observed_basis(plant, data.ticks))
    progress("Fitting the noise, at order", plant.order, None)
    variances = best.trial.variances / memory_ticks(best.trial.errors) + LEAST_VARIANCE
    noise = estimate_noise(plant, causally_filled(data), variances)
    return Identified(plant, noise, best.focus, best.rest)


def _may_be_unstable(data: Data) -> bool:
    """An unstable plant shows: it runs away at the end, unless feedback holds it."""
    away = np.abs(data.y - np.median(data.y, axis=1, keepdims=True))
    return bool((away.argmax(axis=1) > 0.85 * data.ticks).any() or reacting_inputs(data))


def _settles(simulator: Candidate, data: Data) -> bool:
    return simulator.trial.model.radius < 1 - 1 / data.ticks


def _is_complete(simulator: Candidate, data: Data) -> bool:
    """Whether a predictor has nothing to add.

    It could even harm: it knows no start at rest, and inferred inputs tell it the future.
    """
    trial = simulator.trial
    could_harm = simulator.rest is not None or data.bridged.any()
    enough = _SMALL_ERROR**2 if could_harm else 10 * LEAST_VARIANCE
    is_close = trial.variances.max() < enough or are_white(trial.errors, trial.problem.counts)
    return is_close and _settles(simulator, data)


def _prefer(predictor: Candidate, simulator: Candidate, data: Data) -> bool:
    """A predictor also models the disturbances, and feedback does not bias it.

    But where the plant is not quite linear, it gives up the slow response for the fast one.
    """
    plant, missed = predictor.plant(_may_be_unstable(data)), np.sqrt(simulator.trial.variances)
    biased = missed.max() > _SMALL_ERROR and bool(reacting_inputs(data))
    # An integrator sums every disturbance, so its free simulation drifts off whatever the model.
    drifts = np.exp(-_INTEGRATOR_FOLDS / data.ticks) < plant.radius < 1
    far_better = predictor.trial.variances < _SMALL_ERROR * simulator.trial.variances
    if drifts and (far_better & (missed > _LARGE_ERROR)).any():
        return True
    if plant.radius >= 1:
        clearly_better = (predictor.trial.variances < 0.8 * simulator.trial.variances).any()
        return bool(clearly_better and (biased or not _settles(simulator, data)))
    errors = (data.y - _best_started(plant, data).simulate(data.u)) * data.measured
    rms = np.sqrt((errors**2).sum(axis=1) / simulator.trial.problem.counts)
    return biased or bool((rms < _AS_GOOD * missed).all())


def _best_started(plant: Model, data: Data) -> Model:
    """A predictor soon forgets its x0, so that is no fair start for a simulation."""
    errors, ticks = data.y - plant.simulate(data.u), min(data.ticks, 5000)
    still, seen = replace(plant, offset=0 * plant.offset), data.measured[:, :ticks]
    starts = np.eye(plant.order)
    responses = [replace(still, x0=x0).simulate(0 * data.u[:, :ticks])[seen] for x0 in starts]
    change = np.linalg.lstsq(np.array(responses).T, errors[:, :ticks][seen], rcond=1e-8)[0]
    return replace(plant, x0=plant.x0 + change)
