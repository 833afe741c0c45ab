"""Missing input samples, from what they did to the outputs."""

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from ebse_can.fit.data import Data
from ebse_can.fit.linear import Model, propagate
from ebse_can.network.model import Array

_MOST_STEPS = 25
_NOISE_SHARE = 0.1  # of the errors' variance; the rest is put down to the missing inputs


def with_inferred_inputs(data: Data, plant: Model, variances: Array) -> Data:
    """Move the bridged inputs as far as the errors ask, by damped least squares."""
    weights = data.measured / np.sqrt(_NOISE_SHARE * variances)[:, None]
    doubt = (np.diff(data.u).std(axis=1, keepdims=True) * data.bridged)[data.bridged]
    start = np.zeros(plant.order)

    def spread_out(changes: Array) -> Array:
        u = np.zeros(data.u.shape)
        u[data.bridged] = doubt * changes
        return u

    def forward(changes: Array) -> Array:
        states = propagate(plant.A, plant.B @ spread_out(changes), start)
        return np.ravel(weights * (plant.C @ states))

    def backward(errors: Array) -> Array:
        pull = plant.C.T @ (weights * errors.reshape(weights.shape))
        states = propagate(plant.A.T, pull[:, ::-1], start)[:, ::-1]
        return np.ravel(doubt * (plant.B.T @ states)[data.bridged])

    effect = LinearOperator((weights.size, len(doubt)), forward, backward, dtype=float)
    errors = np.ravel(weights * (data.y - plant.simulate(data.u)))
    changes = lsqr(effect, errors, damp=1.0, iter_lim=_MOST_STEPS)[0]
    return replace(data, u=data.u + spread_out(changes))
