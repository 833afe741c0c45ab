"""Fitting order after order, and keeping the lowest that the data asks for."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ebse_can.fit.candidate import Candidate, Focus
from ebse_can.fit.data import Data, causally_filled
from ebse_can.fit.linear import Model, slowest_pole, truncated
from ebse_can.fit.refine import Problem, Trial, first_trial, refined
from ebse_can.fit.subspace import Subspace
from ebse_can.network.model import Array

Progress = Callable[[str, int, int | None], None]

_PATIENCE = 3  # orders in a row that bring nothing
_STRIDES, _LEAST_BLOCKS = (4, 16, 64, 256), 100
_LONG_SAMPLES = 20_000  # beyond this, first guesses are good and steps are dear
_HEAD_TICKS = 16_000
_LEAST_TIME_CONSTANTS = 2  # in the recording, unless it clearly says otherwise


class Search:
    """In a long recording, the orders are tried on its head, and only the best on all of it."""

    def __init__(self, data: Data, focus: Focus, highest_order: int, progress: Progress) -> None:
        self._focus, self._highest, self._progress = focus, highest_order, progress
        self._long, slowest = data.y.size > _LONG_SAMPLES, slowest_pole(data.ticks)
        self._steps = 20 if self._long else 40
        if focus == "simulation":
            self._free = Problem(data.y, data.measured, data.u, slowest)
        else:
            data = causally_filled(data)
            # With no input to say where the outputs settle, they do so at their mean.
            drive, has_offset = np.vstack([data.u, data.y]), bool(len(data.u))
            self._free = Problem(data.y, data.measured, drive, slowest, has_offset=has_offset)
        self._data, self._head = data, None
        if data.ticks > 1.5 * _HEAD_TICKS and _is_typical(head := data.until(_HEAD_TICKS)):
            self._head = Search(head, focus, highest_order, progress)

    def best(self, rest: Array | None) -> Candidate:
        if self._head:
            return self.refitted(self._head.best(rest), rest)
        ladder = self._ladder(1, rest)
        best = next(ladder)
        for candidate in ladder:
            if candidate.improves_on(best):
                best = candidate
            elif candidate.order >= best.order + _PATIENCE:
                break
        return self._settling(self._pruned(best))

    def at_highest_order(self, rest: Array | None) -> Candidate:
        if self._head:
            return self.refitted(self._head.at_highest_order(rest), rest)
        *_, last = self._ladder(max(1, self._highest - (1 if self._long else _PATIENCE)), rest)
        return self._settling(last)

    def refitted(self, guess: Candidate, rest: Array | None) -> Candidate:
        trial = first_trial(self._problem(rest), guess.trial.model)
        return self._settling(Candidate(refined(trial, self._steps), self._focus, rest))

    def _problem(self, rest: Array | None) -> Problem:
        if rest is None:
            return self._free
        return replace(self._free, drive=self._free.drive - rest[:, None], at_rest=True)

    def _ladder(self, lowest: int, rest: Array | None) -> Iterator[Candidate]:
        """Each order starts from the subspace guess, and from the order below with a pole added."""
        problem, below = self._problem(rest), None
        for order in range(lowest, self._highest + 1):
            self._progress(f"Fitting for {self._focus}, at order", order, None)
            groups = [self._guesses(order), list(_grown(below)) if below else []]
            starts = [_cheapest([first_trial(problem, m) for m in g]) for g in groups if g]
            if self._long or self._focus == "prediction":
                starts = [_cheapest([refined(each, 2) for each in starts])]
            below = _cheapest([refined(each, self._steps) for each in starts])
            yield Candidate(below, self._focus, rest)

    @cached_property
    def _subspaces(self) -> list[Subspace]:
        data, slow = self._data, _STRIDES if self._focus == "simulation" else ()
        strides = [1, *(each for each in slow if data.ticks // each >= _LEAST_BLOCKS)]
        return [Subspace(data.y, data.u, self._highest, stride) for stride in strides]

    def _guesses(self, order: int) -> list[Model]:
        if self._focus == "prediction":
            return [each.predictor(order) for each in self._subspaces]
        return [each.plant(order) for each in self._subspaces]

    def _pruned(self, best: Candidate) -> Candidate:
        """An order can win only because those below it ended in a local minimum."""
        while best.order > 1:
            trial = best.trial
            guess = truncated(trial.model, trial.states, 1 / trial.variances, best.order - 1)
            lower = replace(best, trial=refined(first_trial(trial.problem, guess), self._steps))
            if best.improves_on(lower):
                break
            best = lower
        return best

    def _settling(self, found: Candidate) -> Candidate:
        """A pole that outlasts the recording makes the steady state a guess, so it needs proof."""
        problem, model = found.trial.problem, found.trial.model
        slowest = math.exp(-_LEAST_TIME_CONSTANTS / problem.y.shape[1])
        if self._focus == "prediction" or model.radius <= slowest:
            return found
        trial = refined(first_trial(replace(problem, slowest=slowest), model), self._steps)
        return found if found.improves_on(held := replace(found, trial=trial)) else held


def _is_typical(head: Data) -> bool:
    """Whether every signal is there, and moves a fair part of what it does in the whole."""
    moves = np.vstack([head.y, head.u]).std(axis=1) > 0.2
    return bool(moves.all() and (head.measured.sum(axis=1) > 1000).all())


def _cheapest(trials: list[Trial]) -> Trial:
    return min(trials, key=lambda trial: trial.cost if np.isfinite(trial.cost) else np.inf)


def _grown(trial: Trial) -> Iterator[Model]:
    """The model with one more pole, from fast to slow, in the direction of the largest error."""
    model, errors = trial.model, trial.errors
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
