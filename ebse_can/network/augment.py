"""States that the observer adds to the model's: constant disturbances, and delayed inputs."""

from dataclasses import dataclass

import numpy as np

from ebse_can.errors import DesignError, InputError, suggest
from ebse_can.network.model import Array, Channel, State

_INDEPENDENT = 1e-6


@dataclass(frozen=True)
class Disturbances:
    """x(k+1) = A x + B u + Bd d and y = C x + Cd d, with d constant.

    An observer that ignores d settles at an innovation of `innovation` · d, and an error of
    `error` · d.
    """

    states: tuple[State, ...]
    channels: tuple[str, ...]  # the input or output that each is on
    Bd: Array
    Cd: Array
    innovation: Array
    error: Array


def choose_disturbances(
    model: tuple[Array, Array, Array, Array],
    L: Array,
    inputs: tuple[Channel, ...],
    outputs: tuple[Channel, ...],
    tracked: set[int],
    names: list[str] | None,
) -> Disturbances:
    """As many biases as there are outputs, which is what leaves no offset whatever the cause.

    Biases on inputs come first, then on outputs that follow no set-point. One that the outputs
    cannot tell from those before it is passed over. `names` are the user's own choice.
    """
    A, B, C, D = model
    n, p, q = len(A), len(outputs), len(inputs)
    Bd, Cd = np.hstack([B, np.zeros((n, p))]), np.hstack([D, np.eye(p)])
    prior = np.linalg.solve(np.eye(n) - A + A @ L @ C, Bd - A @ L @ Cd)
    innovation = C @ prior + Cd
    spans = np.array([(c.high - c.low) * c.resolution for c in inputs + outputs])
    relative = innovation * spans / spans[q:, None]
    chosen: list[int] = []
    channels = inputs + outputs
    named = _places(names, channels) if names else []
    for i in named or sorted(range(q + p), key=lambda i: i - q in tracked):
        if len(chosen) < p and np.linalg.norm(relative[:, i]) > _INDEPENDENT**2:
            columns = relative[:, [*chosen, i]]
            sizes = np.linalg.svd(columns / np.linalg.norm(columns, axis=0), compute_uv=False)
            chosen += [i] * bool(sizes[-1] > _INDEPENDENT)
        if named and chosen[-1:] != [i]:
            raise DesignError(
                f"controller.offset_on: at rest, the outputs cannot tell a bias on "
                f"{channels[i].name} from {'those before it' if chosen else 'none'}. Remove it."
            )
    if not chosen:
        raise DesignError(
            "controller.offset_free: no constant disturbance would show in the outputs. Remove it."
        )
    return Disturbances(
        tuple(State(f"{channels[i].name}_bias", channels[i].unit, 0.0) for i in chosen),
        tuple(channels[i].name for i in chosen),
        Bd[:, chosen],
        Cd[:, chosen],
        innovation[:, chosen],
        (prior - L @ innovation)[:, chosen],
    )


def _places(names: list[str], channels: tuple[Channel, ...]) -> list[int]:
    known = [channel.name for channel in channels]
    for name in names:
        if name not in known:
            cure = suggest(name, known)
            raise InputError(f"controller.offset_on: no input or output {name!r}. {cure}")
        if names.count(name) > 1:
            raise InputError(f"controller.offset_on: {name!r} is repeated. Name it once.")
    return [known.index(name) for name in names]


def with_disturbances(A: Array, B: Array, C: Array, d: Disturbances) -> tuple[Array, Array, Array]:
    count = len(d.states)
    return (
        np.block([[A, d.Bd], [np.zeros((count, len(A))), np.eye(count)]]),
        np.vstack([B, np.zeros((count, B.shape[1]))]),
        np.hstack([C, d.Cd]),
    )


def disturbance_covariance(d: Disturbances, innovation_std: Array, rate: float) -> Array:
    """The Q for which a Kalman filter closes about `rate` of a bias's error on each tick."""
    weighted = d.innovation / innovation_std[:, None]
    return rate**2 * np.linalg.inv(weighted.T @ weighted)


def two_stage_gain(L: Array, d: Disturbances, scales: Array, rate: float) -> Array:
    """A gain that keeps the poles of L, and puts those of the biases at 1 - `rate`."""
    K = rate * np.linalg.pinv(d.innovation / scales[:, None]) / scales
    return np.vstack([L + d.error @ K, K])


def with_last_inputs(
    A: Array, B: Array, C: Array, late: Array, D: Array
) -> tuple[Array, Array, Array]:
    """Add u(k-1) to the state. `late` is the part of the model's B that still acts through it."""
    n, q = B.shape
    late = np.vstack([late, np.zeros((n - len(late), q))])
    return (
        np.block([[A, late], [np.zeros((q, n + q))]]),
        np.vstack([B - late, np.eye(q)]),
        np.hstack([C, D]),
    )
