"""A push that suits a network, and the states in which it shows best."""

from dataclasses import dataclass

import numpy as np

from ebse_can.core.estimation import state_bounds
from ebse_can.network.model import Array, Network

_PUSH_S, _PUSH_BOUNDS, _MOST_OF_RANGE = 0.5, 20, 0.03
_RESPONSE_TICKS = 120


@dataclass(frozen=True)
class Push:
    per_tick: Array  # what it adds to the state
    ticks: int
    state: int  # the one that it acts on

    def reversed(self) -> "Push":
        return Push(-self.per_tick, self.ticks, self.state)


def _bounds(network: Network) -> Array:
    """Infinite for a state with no limit, or with no room at all."""
    return np.array([bound or np.inf for bound in state_bounds(network).values()])


def choose_push(network: Network) -> Push:
    """On the state that most sensors see: far past its bound, and well within their range."""
    n, bounds = len(network.states), _bounds(network)
    spans = np.array([(each.high - each.low) * each.resolution for each in network.outputs])
    seen = np.abs(network.C[:, :n]) / spans[:, None]
    state = int(seen.sum(axis=0).argmax())
    size = min(_PUSH_BOUNDS * bounds[state], _MOST_OF_RANGE / seen[:, state].max())
    ticks = max(1, round(_PUSH_S * network.rate_hz))
    return Push(np.eye(n)[state] * size / ticks, ticks, state)


def states_by_interest(network: Network, push: Push) -> list[int]:
    """Those with a set-point, those that get pushed, and then by how far `push` moves them.

    A movement is weighed by what the controller makes of it, or without one by the state's bound.
    """
    n = len(network.states)
    loop = network.A if network.F is None else network.A + network.B @ network.F
    x, peak = push.per_tick, np.abs(push.per_tick)
    for _ in range(_RESPONSE_TICKS):
        x = loop[:n, :n] @ x
        peak = np.maximum(peak, np.abs(x))
    weight = 1 / _bounds(network) if network.F is None else np.abs(network.F[:, :n]).max(axis=0)
    steered = [int(np.abs(network.C[each.output, :n]).argmax()) for each in network.setpoints]
    scripted = [int(np.abs(d.rate).argmax()) for d in network.file.simulation.disturbances[:1]]
    moved: list[int] = np.argsort(-peak * weight, kind="stable").tolist()
    return list(dict.fromkeys([*steered, push.state, *scripted, *moved]))
