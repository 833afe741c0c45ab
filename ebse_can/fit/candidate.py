"""A fitted structure, and whether the recording speaks for a richer one."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ebse_can.fit.linear import Model, pulled_inside, slowest_pole
from ebse_can.fit.refine import Trial
from ebse_can.fit.residuals import are_white, memory_ticks
from ebse_can.network.model import Array

Focus = Literal["simulation", "prediction"]

_DRIFT = 0.03  # of an output's spread: what drift and nonlinearity leave in any real simulation
_LEAST_IMPROVEMENT = 0.005  # in the variance of the errors
_LEAST_INDEPENDENT_SAMPLES = 12
_AMPLE_TIME_CONSTANTS = 8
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

    def plant(self, may_grow: bool = True) -> Model:
        """The model from u to y. If it is unstable by no more than chance, it is made stable."""
        model = self.trial.model
        if self.focus == "simulation":
            if self.rest is None:
                return model
            settled = model.equilibrium(self.rest)
            return replace(model, offset=model.offset - model.C @ settled, x0=settled)
        B, K = np.hsplit(model.B, [-len(model.C)])
        plant, ticks = replace(model, A=model.A + K @ model.C, B=B), self.trial.problem.y.shape[1]
        if not may_grow or plant.radius < np.exp(_UNSTABLE_GROWTH / ticks):
            plant = replace(plant, A=pulled_inside(plant.A, slowest_pole(ticks)))
        settled = replace(plant, B=K).equilibrium(model.offset)
        return replace(plant, offset=model.offset + model.C @ settled, x0=model.x0 - settled)

    def improves_on(self, plainer: "Candidate", drift: float = _DRIFT) -> bool:
        """By the Bayesian information criterion, made wary of slow errors.

        A few input steps give few independent samples however many rows they fill, and spare poles
        would bend to the drift of that one run. So correlated errors count as fewer, and count for
        little once they are below `drift`. That is not needed if this model leaves white noise over
        many of its time constants.
        """
        old, new, counts = plainer.trial, self.trial, self.trial.problem.counts
        if np.log(old.variances / new.variances).max() < _LEAST_IMPROVEMENT:
            return False
        long_enough = new.model.radius < np.exp(-_AMPLE_TIME_CONSTANTS / new.errors.shape[1])
        explained = long_enough and are_white(new.errors, counts)
        memory = np.ones(len(counts)) if explained else memory_ticks(old.errors)
        independent = np.maximum(counts / memory, np.minimum(counts, _LEAST_INDEPENDENT_SAMPLES))
        exact = new.variances < 1e-4 * old.variances  # no drift is explained that well
        slow = np.clip((memory - 1) / 10, 0, 1) * ~exact * (self.focus == "simulation")
        floor = slow * drift**2
        gains = np.log((old.variances + floor) / (new.variances + floor))
        samples = len(gains) * independent[gains.argmax()]  # by the output that gains most
        return bool(independent @ gains > max(1, new.parameters - old.parameters) * np.log(samples))
