"""The fitted model in the user's units, about an equilibrium, with states that mean something."""

from dataclasses import dataclass

import numpy as np

from ebse_can.fit.data import Data
from ebse_can.fit.identify import Identified
from ebse_can.fit.noise import built_up, kalman_filtered
from ebse_can.network.model import Array

_LEAST_NEW_SHARE = 0.05  # of an output's movement, for it to be a state beside the ones before it
_LEAST_MOVEMENT = 1e-6  # of a direction of the state, in variance, against the largest


@dataclass(frozen=True)
class Physical:
    """The matrices act on deviations from the operating point, and `x0` is one too.

    The first states are the outputs listed in `shown`, without their noise. The others have no
    unit: over the recording each has a spread of 1, and is uncorrelated with the rest.
    """

    A: Array
    B: Array
    C: Array
    Q: Array
    R: Array  # the diagonal
    x0: Array
    shown: list[int]
    output_point: Array
    input_point: Array
    innovation_spread: Array
    process_noise: Array  # standard deviations that, if independent, disturb no more than Q
    reach: Array  # the lowest and highest steady outputs that the recorded inputs can give
    dead_ticks: tuple[int, ...] = ()  # by input. The last states are its values of these ticks.


def physical(found: Identified, data: Data) -> Physical:
    outputs, inputs = data.output_scale, data.input_scale
    filtered = kalman_filtered(found.plant, found.noise, data)
    T, shown = _basis(found.plant.C, filtered.states)
    plant, Q = found.plant.transformed(T), T @ found.noise.Q @ T.T
    plant.C[shown] = np.eye(plant.order)[: len(shown)]  # as it is, but for rounding
    gain = plant.C @ plant.equilibrium(np.eye(len(data.u)))
    input_point = _rounded(inputs.absolute(_input_point(found, gain)), inputs.spread)
    settled = plant.equilibrium(inputs.standard(input_point))
    ends = np.stack([gain * data.u.min(axis=1), gain * data.u.max(axis=1)])
    reach = np.column_stack([ends.min(axis=0).sum(axis=1), ends.max(axis=0).sum(axis=1)])
    apart = np.diag(np.diag(Q))
    share = min(1.0, (built_up(plant, Q, data.ticks) / built_up(plant, apart, data.ticks)).min())
    units = np.r_[outputs.spread[shown], np.ones(plant.order - len(shown))]
    surprises = zip(filtered.innovations, data.measured, strict=True)
    return Physical(
        A=plant.A * units[:, None] / units,
        B=plant.B * units[:, None] / inputs.spread,
        C=plant.C * outputs.spread[:, None] / units,
        Q=(Q + Q.T) / 2 * np.outer(units, units),
        R=found.noise.R * outputs.spread**2,
        x0=(plant.x0 - settled) * units,
        shown=shown,
        output_point=outputs.absolute(plant.C @ settled + plant.offset),
        input_point=input_point,
        innovation_spread=np.array([e[seen].std() for e, seen in surprises]) * outputs.spread,
        process_noise=np.sqrt(share * np.diag(Q)) * units,
        reach=outputs.absolute(reach + plant.offset[:, None]),
    )


def _input_point(found: Identified, gain: Array) -> Array:
    """Where the plant rested, or else the input that brings both sides nearest to their means.

    The mean input alone would leave an integrator's equilibrium far from all that was recorded.
    """
    if found.rest is not None:
        return found.rest
    stacked = np.vstack([gain, np.eye(gain.shape[1])])
    wanted = np.r_[-found.plant.offset, np.zeros(gain.shape[1])]
    return np.asarray(np.linalg.lstsq(stacked, wanted, rcond=None)[0], dtype=float)


def _rounded(values: Array, spreads: Array) -> Array:
    digits = 6 - np.floor(np.log10(spreads)).astype(int)
    return np.array([round(float(v), int(d)) + 0.0 for v, d in zip(values, digits, strict=True)])


def _basis(C: Array, states: Array) -> tuple[Array, list[int]]:
    """The T of the new state T x, and the outputs that are its first entries."""
    sizes, vectors = np.linalg.eigh(np.atleast_2d(np.cov(states)))
    spreads = np.sqrt(np.maximum(sizes, _LEAST_MOVEMENT * max(sizes[-1], 1e-6)))
    white = C @ vectors * spreads  # the outputs, from uncorrelated states of spread 1
    shown: list[int] = []
    others = np.eye(len(states))
    for output, row in enumerate(white):
        if np.linalg.norm(others @ row) > _LEAST_NEW_SHARE * max(float(np.linalg.norm(row)), 0.1):
            shown.append(output)
            others = np.linalg.svd(white[shown])[2][len(shown) :]
    hidden = others @ (vectors / spreads).T
    moves = hidden @ (states - states[:, :1])
    hidden[moves.max(axis=1) < -moves.min(axis=1)] *= -1  # the sign is free, so fix it
    return np.vstack([C[shown], hidden]), shown
