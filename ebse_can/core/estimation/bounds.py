"""How far silence can take the shared estimate from the centralized one: `equations.distance`,
summed over time."""

from collections.abc import Iterator, Mapping

import numpy as np

from ebse_can.network.gains import influence, spectral_radius
from ebse_can.network.model import Array, Group, Network, Step

_STRIDE_VALUES = 200_000
_MOST_WORK = 3e9  # multiplications
_MOST_STRIDES = 2000
_TAIL = 1e-7
_MOST_PARTIAL_TERMS = 6000


def all_groups(network: Network) -> list[Group]:
    """All sensor groups, then all actuator groups."""
    agents = network.agents
    return [g for a in agents for g in a.sensors] + [g for a in agents for g in a.actuators]


def _columns(network: Network, step: Step) -> Array:
    """The columns of L and of (I-LC)B, group by group."""
    outputs = [i for agent in network.agents for i in agent.outputs]
    inputs = [i for agent in network.agents for i in agent.inputs]
    return np.hstack([step.L[:, outputs], step.input_error_gain[:, inputs]])


def _group_starts(network: Network) -> Array:
    return np.cumsum([0, *(len(group.channels) for group in all_groups(network)[:-1])])


def _lifted(network: Network) -> Iterator[tuple[Array, Array]]:
    """For each tick of the cycle: the dynamics of the whole cycle that ends there, and the effect
    there of an untold error on each of that cycle's ticks."""
    n = len(network.A)
    blocks = np.zeros((len(network.cycle), n, len(network.outputs) + len(network.inputs)))
    if len(network.cycle) == 1:
        yield network.error_dynamics, _columns(network, network.cycle[0])[None]
        return
    before, after = np.eye(n), [np.eye(n)]
    for step in network.cycle[:0:-1]:
        after.append(after[-1] @ step.error_dynamics)
    for lap in range(2):
        for phase, step in enumerate(network.cycle):
            blocks = step.error_dynamics @ blocks
            blocks[phase] = _columns(network, step)
            if lap:
                before = step.error_dynamics @ before
                yield before @ after[-1 - phase], blocks


def group_gains(network: Network, rows: Array | None = None) -> Array:
    """By tick of the cycle, state and group: the most that an untold error of norm 1 on every
    tick adds up to. With `rows`, it is by these combinations of the states."""
    starts, work, n = _group_starts(network), _MOST_WORK / len(network.cycle), len(network.A)
    if rows is None:
        return np.array([_sum_of_norms(*each, starts, work) for each in _lifted(network)])
    both = np.vstack([np.eye(n), rows])
    extended = (
        (both @ dynamics @ np.eye(n, len(both)), both @ responses)
        for dynamics, responses in _lifted(network)
    )
    return np.array([_sum_of_norms(*each, starts, work)[n:] for each in extended])


def _sum_of_norms(dynamics: Array, responses: Array, starts: Array, most_work: float) -> Array:
    """The sum over k of the row norms of Ā^k G, with G a group's columns.

    With T the sum of the first K terms and M = Ā^K, each further run of K terms is at most |M|
    times the one before, so the whole sum is at most (I - |M|)⁻¹ T.
    """
    n, stride = len(dynamics), dynamics
    while 2 * responses.size <= _STRIDE_VALUES and len(responses) < 1024:
        responses, stride = np.concatenate([responses, stride @ responses]), stride @ stride
    total, power = np.zeros((n, len(starts))), np.eye(n)
    for _ in range(min(_MOST_STRIDES, max(1, int(most_work / (n * responses.size))))):
        total += np.sqrt(np.add.reduceat(responses**2, starts.astype(int), axis=2)).sum(axis=0)
        responses, power = stride @ responses, stride @ power
        if (np.abs(power) @ total <= _TAIL * total + 1e-300).all():
            break
    while spectral_radius(np.abs(power)) > 0.5:  # a very slow observer: double K by the same bound
        total, power = total + np.abs(power) @ total, power @ power
    gains: Array = np.maximum(np.linalg.solve(np.eye(n) - np.abs(power), total), total)
    return gains


def partial_sums(network: Network, thresholds: Array, ticks: int) -> Array:
    """By tick and state: the first 0, 1, ... terms of the bound, at the cycle's tick where they are
    least. A long cycle gets fewer terms."""
    cycle, starts = network.cycle, _group_starts(network).astype(int)
    columns = np.array([_columns(network, step) for step in cycle])
    dynamics = np.array([step.error_dynamics for step in cycle])
    responses, terms = columns, [np.zeros((len(cycle), len(network.A)))]
    for _ in range(min(ticks, _MOST_PARTIAL_TERMS // len(cycle))):
        terms.append(np.sqrt(np.add.reduceat(responses**2, starts, axis=2)) @ thresholds)
        responses = dynamics @ np.roll(responses, 1, axis=0)
    least: Array = np.cumsum(terms, axis=0).min(axis=1)
    return least


def state_bounds(network: Network) -> dict[str, float | None]:
    """The guaranteed largest distance in each state. None: the budget rule does not limit it."""
    if network.file.trigger.rule == "budget":
        return {name: network.file.trigger.tolerance.get(name) for name in network.state_names}
    thresholds = np.array([group.threshold for group in all_groups(network)])
    return dict(network.by_state((group_gains(network) @ thresholds).max(axis=0)))


def spread(network: Network, outputs: Mapping[int, float], inputs: Mapping[int, float]) -> Array:
    """The distance's standard deviation by state, with white noise of these sizes left untold."""

    def gain(step: Step) -> Array:
        return np.hstack(
            [
                step.L[:, list(outputs)] * list(outputs.values()),
                step.input_error_gain[:, list(inputs)] * list(inputs.values()),
            ]
        )

    gains, after = [gain(network.cycle[0])], network.cycle[0].error_dynamics
    for step in network.cycle[:0:-1]:
        gains.append(after @ gain(step))
        after = after @ step.error_dynamics
    return influence(network.error_dynamics, np.hstack(gains))
