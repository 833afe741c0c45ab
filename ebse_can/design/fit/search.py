"""Fitting order after order, and keeping the lowest that the data asks for."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.linalg import block_diag

from ebse_can.design.fit.data import Data, causally_filled
from ebse_can.design.fit.linear import Model, pulled_inside, slowest_pole
from ebse_can.design.fit.refine import Problem, Trial, first_trial, refined
from ebse_can.design.fit.residuals import memory_ticks
from ebse_can.design.fit.subspace import Subspace
from ebse_can.network.model import Array

Focus = Literal["simulation", "prediction"]
Progress = Callable[[str, int, int | None], None]

_PATIENCE = 3  # orders in a row that bring nothing
_LEAST_IMPROVEMENT = 0.005  # in the variance of the errors
_LEAST_INDEPENDENT_SAMPLES = 30
_STRIDES, _LEAST_BLOCKS = (4, 16, 64, 256), 100
_LONG_SAMPLES = 30_000  # beyond this, first guesses are good and steps are dear
_UNSTABLE_GROWTH = 3.0  # e-foldings in the recording; a random walk's fit stays below that


@dataclass(frozen=True)
class Candidate:
    """`rest` is the constant input under which the plant had settled before tick 0, if it had."""

    trial: Trial
    focus: Focus
    rest: Array | None = None

    @property
    def order(self) -> int:
        return self.trial.model.order

    def plant(self) -> Model:
        """The model from u to y. If it is unstable by no more than chance, it is made stable."""
        model = self.trial.model
        if self.focus == "simulation":
            if self.rest is None:
                return model
            settled = model.equilibrium(self.rest)
            return replace(model, offset=model.offset - model.C @ settled, x0=settled)
        B, K = np.hsplit(model.B, [-len(model.C)])
        plant, ticks = replace(model, A=model.A + K @ model.C, B=B), self.trial.problem.y.shape[1]
        if plant.radius < np.exp(_UNSTABLE_GROWTH / ticks):
            plant = replace(plant, A=pulled_inside(plant.A, slowest_pole(ticks)))
        settled = replace(plant, B=K).equilibrium(model.offset)
        return replace(plant, offset=model.offset + model.C @ settled, x0=model.x0 - settled)

    def beats(self, other: "Candidate") -> bool:
        """By the Bayesian information criterion, with correlated errors counted as fewer."""
        added = self.trial.parameters - other.trial.parameters
        gains, counts = (
            np.log(other.trial.variances / self.trial.variances),
            self.trial.problem.counts,
        )
        if added > 0 and gains.max() < _LEAST_IMPROVEMENT:
            return False
        richer = self if added > 0 else other
        independent = counts / memory_ticks(richer.trial.errors())
        independent = np.maximum(independent, np.minimum(counts, _LEAST_INDEPENDENT_SAMPLES))
        return bool(independent @ gains > added * np.log(independent.sum()))


class Search:
    def __init__(self, data: Data, focus: Focus, highest_order: int, progress: Progress) -> None:
        self._focus, self._highest, self._progress = focus, highest_order, progress
        self._data, self._long = data, data.y.size > _LONG_SAMPLES
        self._steps = 20 if self._long else 60
        if focus == "simulation":
            self._problem = Problem(data.y, data.measured, data.u)
            strides = [each for each in _STRIDES if data.ticks // each >= _LEAST_BLOCKS]
        else:
            data, strides = causally_filled(data), []
            # With no input to say where the outputs settle, they do so at their mean.
            drive = np.vstack([data.u, data.y])
            self._problem = Problem(data.y, data.measured, drive, has_offset=bool(len(data.u)))
        self._subspaces = [Subspace(data.y, data.u, highest_order, s) for s in (1, *strides)]

    def best(self) -> Candidate:
        ladder = self._ladder(1)
        best = next(ladder)
        for candidate in ladder:
            if candidate.beats(best):
                best = candidate
            elif candidate.order >= best.order + _PATIENCE:
                break
        return best

    def at_highest_order(self) -> Candidate:
        *_, last = self._ladder(max(1, self._highest - (1 if self._long else _PATIENCE)))
        return last

    def _ladder(self, lowest: int) -> Iterator[Candidate]:
        below: Trial | None = None
        for order in range(lowest, self._highest + 1):
            self._progress(f"Fitting for {self._focus}, at order", order, None)
            groups = [self._guesses(order), list(_grown(below)) if below else []]
            starts = [_cheapest([first_trial(self._problem, m) for m in g]) for g in groups if g]
            if self._long:
                starts = [_cheapest([refined(each, 2) for each in starts])]
            below = _cheapest([refined(each, self._steps) for each in starts])
            yield self._settled_if_possible(Candidate(below, self._focus))

    def _guesses(self, order: int) -> list[Model]:
        if self._focus == "prediction":
            return [each.predictor(order) for each in self._subspaces]
        return [each.plant(order) for each in self._subspaces]

    def _settled_if_possible(self, free: Candidate) -> Candidate:
        """A start at rest pins the equilibrium, which a free x0 can trade against a slow pole."""
        best = free
        for rest in _rests(self._data) if self._focus == "simulation" else ():
            problem = replace(self._problem, drive=self._data.u - rest[:, None], at_rest=True)
            trial = refined(
                first_trial(problem, free.trial.model), 2 if self._long else self._steps
            )
            if (settled := Candidate(trial, self._focus, rest)).beats(best):
                best = settled
        return best


def _cheapest(trials: list[Trial]) -> Trial:
    return min(trials, key=lambda trial: trial.cost if np.isfinite(trial.cost) else np.inf)


def _grown(trial: Trial) -> Iterator[Model]:
    """The model with one more pole, from fast to slow, in the direction of the largest error."""
    model, errors = trial.model, trial.errors()
    weighted = errors / np.sqrt(trial.variances)[:, None]
    lasting = weighted[:, 1:] @ weighted[:, :-1].T
    sizes, vectors = np.linalg.eigh(lasting + lasting.T)
    shape = vectors[:, np.abs(sizes).argmax()] * np.sqrt(trial.variances)
    for time_constant in np.geomspace(1, errors.shape[1] / 10, 4):
        yield Model(
            np.asarray(block_diag(model.A, np.exp(-1 / time_constant)), dtype=float),
            np.zeros((model.order + 1, model.B.shape[1])),
            np.column_stack([model.C, shape]),
            model.offset,
            np.zeros(model.order + 1),
        )


def _rests(data: Data) -> Iterator[Array]:
    """The inputs that may have held before tick 0: the first ones, or all zero."""
    first, zero = data.u[:, 0], data.input_scale.standard(np.zeros(len(data.u)))
    steady = np.abs(data.u[:, :3] - first[:, None]).max() < 0.05
    if steady:
        yield first
    near = (data.u.min(axis=1) - 1 < zero) & (zero < data.u.max(axis=1) + 1)
    if near.all() and not (steady and np.allclose(first, zero)):
        yield zero
