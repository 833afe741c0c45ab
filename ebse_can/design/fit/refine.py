"""Prediction-error minimization by Levenberg-Marquardt steps.

One routine serves both criteria. Driven by the inputs alone, the model's error is that of free
simulation. Driven by inputs and outputs, the model is a one-step predictor.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ebse_can.design.fit.linear import Model, slowest_pole
from ebse_can.design.fit.sections import (
    filtered,
    in_sections,
    mixers,
    section_states,
    sections,
    shifted,
    stabilized,
)
from ebse_can.network.model import Array

LEAST_VARIANCE = 1e-10  # of an error, as a share of its output's: anything less is exact
_LEAST_DAMPING, _FIRST_DAMPING, _MOST_DAMPING = 1e-12, 1e-5, 1e4
_LEAST_GAIN, _LEAST_GAIN_PER_SAMPLE = 0.05, 3e-5


@dataclass(frozen=True)
class Problem:
    """Explain `y`, where it was `measured`, from `drive`. With `at_rest`, x0 stays zero."""

    y: Array
    measured: NDArray[np.bool_]
    drive: Array
    at_rest: bool = False
    has_offset: bool = True

    @cached_property
    def shifted_drive(self) -> Array:
        return shifted(self.drive, impulse=True)

    @cached_property
    def counts(self) -> Array:
        return np.maximum(self.measured.sum(axis=1), 1.0)


@dataclass(frozen=True)
class Trial:
    """A model in sections, and how it does on a problem."""

    problem: Problem
    model: Model
    variances: Array

    @property
    def cost(self) -> float:
        """Twice the negative log-likelihood, so that each output counts by its own noise."""
        return float(self.problem.counts @ np.log(self.variances))

    @property
    def parameters(self) -> int:
        problem = self.problem
        return self.model.order * (len(problem.y) + len(problem.drive) + (not problem.at_rest))

    def errors(self) -> Array:
        return _run(self.problem, self.model)[1]


def first_trial(problem: Problem, guess: Model) -> Trial:
    """Keep the guess's poles and mode shapes, and find the rest by linear least squares."""
    model = stabilized(in_sections(guess), slowest_pole(problem.y.shape[1]))
    equations = _NormalEquations(problem, model, np.ones(len(problem.y)), linear=True)
    return _tried(problem, equations.step(_LEAST_DAMPING))


def refined(trial: Trial, most_steps: int) -> Trial:
    problem, damping, slow_steps = trial.problem, _FIRST_DAMPING, 0
    enough = max(_LEAST_GAIN, _LEAST_GAIN_PER_SAMPLE * problem.counts.sum())
    for _ in range(most_steps):
        equations = _NormalEquations(problem, trial.model, 1 / trial.variances)
        while not (new := _tried(problem, equations.step(damping))).cost < trial.cost:
            damping *= 8
            if damping > _MOST_DAMPING:
                return trial
        slow_steps = slow_steps + 1 if trial.cost - new.cost < enough else 0
        trial, damping = new, max(damping / 6, _LEAST_DAMPING)
        if slow_steps == 2:
            break
    return trial


def _run(problem: Problem, model: Model) -> tuple[Array, Array]:
    """The states, and the errors, which are zero where nothing was measured."""
    x = section_states(model, problem.shifted_drive)
    return x, (problem.y - model.outputs(x)) * problem.measured


def _tried(problem: Problem, model: Model) -> Trial:
    errors = _run(problem, model)[1]
    squares = np.einsum("ok,ok->o", errors, errors)
    return Trial(problem, model, squares / problem.counts + LEAST_VARIANCE)


class _NormalEquations:
    """The Gauss-Newton equations, without ever forming the Jacobian.

    Each output's derivatives are one set of signals times a small matrix, its `mixing`. So one
    Gram matrix of those signals serves all outputs. The parameters are each section's rows of
    [B x0 A], then C, then the offsets. If `linear`, A and C are held.
    """

    def __init__(
        self, problem: Problem, model: Model, weights: Array, linear: bool = False
    ) -> None:
        self._problem, self._model, self._linear = problem, model, linear
        x, errors = _run(problem, model)
        self._driven = len(problem.drive) + (not problem.at_rest)
        signals, blocks = [], []
        for part in sections(model.order):
            block, sources = model.A[part, part], problem.shifted_drive[: self._driven]
            if not linear:
                sources = np.vstack([sources, shifted(x[part])])
            signals += filtered(block, sources)
            gains = np.stack([model.C[:, part] @ mixer for mixer in mixers(block)], axis=1)
            blocks.append(np.kron(gains, np.eye(len(sources))))
        shared = sum(each.shape[1] for each in blocks)
        offsets = int(problem.has_offset)
        own = np.vstack([x[: 0 if linear else None], np.ones((offsets, x.shape[1]))])
        basis = np.vstack([*signals, own])
        gram, projected = basis @ basis.T, errors @ basis.T
        size = shared + len(own) * len(errors)
        self._hessian, self._gradient = np.zeros((size, size)), np.zeros(size)
        for output, weight in enumerate(weights):
            mixing, start = np.eye(len(basis)), 0
            for each in blocks:
                span = slice(start, start + each.shape[1])
                mixing[span, span], start = each[output], span.stop
            places = np.r_[:shared, shared + output * len(own) + np.arange(len(own))]
            seen = _gram_where(basis, gram, problem.measured[output])
            self._hessian[np.ix_(places, places)] += weight * mixing.T @ seen @ mixing
            self._gradient[places] += weight * projected[output] @ mixing

    def step(self, damping: float) -> Model:
        diagonal = np.abs(np.diag(self._hessian))
        scale = 1 / np.sqrt(diagonal + 1e-18 * diagonal.max() + 1e-300)
        damped = self._hessian * scale * scale[:, None] + damping * np.eye(len(scale))
        change = scale * np.linalg.solve(damped, scale * self._gradient)
        return self._moved(np.nan_to_num(change, posinf=0, neginf=0))

    def _moved(self, change: Array) -> Model:
        model, problem, driven = self._model, self._problem, self._driven
        A, C, gains = model.A.copy(), model.C, np.column_stack([model.B, model.x0])
        for part in sections(model.order):
            size = part.stop - part.start
            count = size * (driven + (0 if self._linear else size))
            rows, change = change[:count].reshape(size, -1), change[count:]
            gains[part, :driven] += rows[:, :driven]
            if not self._linear:
                A[part, part] += rows[:, driven:]
        own = change.reshape(len(C), len(change) // len(C))
        C = C if self._linear else C + own[:, : model.order]
        offset = model.offset + own[:, -1] if problem.has_offset else model.offset
        moved = Model(A, gains[:, :-1], C, offset, gains[:, -1])
        return stabilized(moved, slowest_pole(problem.y.shape[1]))


def _gram_where(basis: Array, whole: Array, measured: NDArray[np.bool_]) -> Array:
    if measured.all():
        return whole
    mostly = measured.mean() > 0.5
    part = basis[:, measured != mostly]
    return whole - part @ part.T if mostly else part @ part.T
