"""Prediction-error minimization by Levenberg-Marquardt steps.

One routine serves both criteria. Driven by the inputs alone, the model's error is that of free
simulation. Driven by inputs and outputs, the model is a one-step predictor.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ebse_can.fit.linear import Model
from ebse_can.fit.sections import (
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
_LEAST_GAIN, _LEAST_GAIN_PER_SAMPLE = 0.3, 1e-4


@dataclass(frozen=True)
class Problem:
    """Explain `y`, where it was `measured`, from `drive`. With `at_rest`, x0 stays zero.

    No pole lies beyond the radius `slowest`.
    """

    y: Array
    measured: NDArray[np.bool_]
    drive: Array
    slowest: float
    at_rest: bool = False
    has_offset: bool = True

    @cached_property
    def shifted_drive(self) -> Array:
        return shifted(self.drive, impulse=True)

    @cached_property
    def counts(self) -> Array:
        return np.asarray(np.maximum(self.measured.sum(axis=1), 1.0))


@dataclass(frozen=True)
class Trial:
    """A model in sections, and how it does on a problem."""

    problem: Problem
    model: Model
    states: Array
    errors: Array  # zero where nothing was measured
    variances: Array

    @property
    def cost(self) -> float:
        """Twice the negative log-likelihood, so that each output counts by its own noise."""
        return float(self.problem.counts @ np.log(self.variances))

    @property
    def parameters(self) -> int:
        problem = self.problem
        return self.model.order * (len(problem.y) + len(problem.drive) + (not problem.at_rest))


def first_trial(problem: Problem, guess: Model) -> Trial:
    """Keep the guess's poles and mode shapes, and find the rest by linear least squares."""
    model = in_sections(guess)
    idle = _tried(problem, replace(model, A=stabilized(model.A, problem.slowest)))
    return _tried(problem, _NormalEquations(idle, linear=True).step(_LEAST_DAMPING))


def refined(trial: Trial, most_steps: int) -> Trial:
    problem, damping, slow_steps = trial.problem, _FIRST_DAMPING, 0
    enough = max(_LEAST_GAIN, _LEAST_GAIN_PER_SAMPLE * problem.counts.sum())
    for _ in range(most_steps):
        equations = _NormalEquations(trial)
        while not (new := _tried(problem, equations.step(damping))).cost < trial.cost:
            damping *= 8
            if damping > _MOST_DAMPING:
                return trial
        slow_steps = slow_steps + 1 if trial.cost - new.cost < enough else 0
        trial, damping = new, max(damping / 6, _LEAST_DAMPING)
        if slow_steps == 2:
            break
    return trial


def _tried(problem: Problem, model: Model) -> Trial:
    states = section_states(model, problem.shifted_drive)
    errors = (problem.y - model.outputs(states)) * problem.measured
    squares = np.einsum("ok,ok->o", errors, errors)
    return Trial(problem, model, states, errors, squares / problem.counts + LEAST_VARIANCE)


class _NormalEquations:
    """The Gauss-Newton equations, without ever forming the Jacobian.

    Each output's derivatives are one set of signals times a small matrix, its `mixing`. So one
    Gram matrix of those signals serves all outputs. The parameters are each section's rows of
    [B x0 A], then C, then the offsets. If `linear`, A and C are held.
    """

    def __init__(self, trial: Trial, linear: bool = False) -> None:
        problem, model, x = trial.problem, trial.model, trial.states
        self._problem, self._model, self._linear = problem, model, linear
        self._driven = driven = len(problem.drive) + (not problem.at_rest)
        signals: list[Array] = []
        self._places: list[NDArray[np.int_]] = []  # of each section's parameters, by row
        shared = 0
        for part in sections(model.order):
            sources = problem.shifted_drive[:driven]
            sources = sources if linear else np.vstack([sources, shifted(x[part])])
            signals += filtered(model.A[part, part], sources)
            count = len(x[part]) * len(sources)
            self._places.append(np.arange(shared, shared + count).reshape(-1, len(sources)))
            shared += count
        offsets = np.ones((int(problem.has_offset), x.shape[1]))
        basis = np.vstack([*signals, x[: 0 if linear else None], offsets])
        self._shared, own, outputs = shared, len(basis) - shared, len(model.C)
        mixing = np.tile(np.eye(len(basis)), (outputs, 1, 1))
        for part, places in zip(sections(model.order), self._places, strict=True):
            for rows, mixer in zip(places, mixers(model.A[part, part]), strict=True):
                mixing[:, rows, places] = (model.C[:, part] @ mixer)[:, :, None]
        gram, projected = basis @ basis.T, trial.errors @ basis.T
        size = shared + own * outputs
        self._hessian, self._gradient = np.zeros((size, size)), np.zeros(size)
        for output, weight in enumerate(np.ones(outputs) if linear else 1 / trial.variances):
            at = np.concatenate([np.arange(shared), shared + output * own + np.arange(own)])
            seen = _gram_where(basis, gram, problem.measured[output])
            self._hessian[at[:, None], at] += weight * mixing[output].T @ seen @ mixing[output]
            self._gradient[at] += weight * projected[output] @ mixing[output]

    def step(self, damping: float) -> Model:
        """A section that would leave the allowed circle stops on it, and the rest adapts."""
        diagonal = np.abs(self._hessian.diagonal())
        scale = 1 / np.sqrt(diagonal + 1e-18 * diagonal.max() + 1e-300)
        damped = self._hessian * scale * scale[:, None] + damping * np.eye(len(scale))
        change = scale * np.linalg.solve(damped, scale * self._gradient)
        model = self._moved(change)
        if self._linear or np.array_equal(A := stabilized(model.A, self._problem.slowest), model.A):
            return model
        free, change = np.ones(len(scale), dtype=bool), np.zeros(len(scale))
        for part, places in zip(sections(model.order), self._places, strict=True):
            if not np.array_equal(A[part], model.A[part]):
                poles = places[:, self._driven :]
                free[poles], change[poles] = False, (A - self._model.A)[part, part]
        left = scale * (self._gradient - self._hessian @ change)
        change[free] = scale[free] * np.linalg.solve(damped[free][:, free], left[free])
        model = self._moved(change)
        return replace(model, A=stabilized(model.A, self._problem.slowest))

    def _moved(self, change: Array) -> Model:
        model, driven = self._model, self._driven
        A, gains = model.A.copy(), np.column_stack([model.B, model.x0])
        for part, places in zip(sections(model.order), self._places, strict=True):
            gains[part, :driven] += change[places[:, :driven]]
            if not self._linear:
                A[part, part] += change[places[:, driven:]]
        own = change[self._shared :]
        own = own.reshape(len(model.C), len(own) // len(model.C))
        C = model.C if self._linear else model.C + own[:, : model.order]
        offset = model.offset + own[:, -1] if self._problem.has_offset else model.offset
        return Model(A, gains[:, :-1], C, offset, gains[:, -1])


def _gram_where(basis: Array, whole: Array, measured: NDArray[np.bool_]) -> Array:
    if measured.all():
        return whole
    mostly = measured.mean() > 0.5
    part = basis[:, measured != mostly]
    return whole - part @ part.T if mostly else part @ part.T
