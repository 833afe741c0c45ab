"""Set-points, and the steady state that meets them. Errors name the place, and not the file."""

import math
from collections.abc import Sequence

import numpy as np

from ebse_can.errors import DesignError, InputError, suggest
from ebse_can.network.members import make_channel, require_unique
from ebse_can.network.model import Array, Channel, Member, Network, Setpoint
from ebse_can.network.schema import InputTable, NetworkFile, OutputTable, SetpointTable

_RANK_TOLERANCE = 1e-9
_SPEED_STEPS = 1e5  # at the least, in the range of a speed


def make_setpoints(file: NetworkFile, agents: Sequence[Member]) -> tuple[Setpoint, ...]:
    tables = file.controller.setpoints if file.controller else []
    places = [f"controller.setpoints[{i}]" for i in range(len(tables))]
    require_unique("name", zip(places, (table.name for table in tables), strict=True))
    named = [(p, name) for p, t in zip(places, tables, strict=True) for name in _followers(t)]
    require_unique("output", named)
    outputs = {table.name: i for i, table in enumerate(file.model.outputs)}
    ranks = {agent.name: agent.rank for agent in agents}
    setpoints = []
    for place, table in zip(places, tables, strict=True):
        for name in _followers(table):
            if name not in outputs:
                key = "rate_of" if table.rate_of else "output"
                raise InputError(f"{place}.{key}: no output {name!r}. {suggest(name, outputs)}")
        if table.agent not in ranks:
            cure = suggest(table.agent, ranks)
            raise InputError(f"{place}.agent: no agent {table.agent!r}. {cure}")
        first = outputs[_followers(table)[0]]
        setpoints.append(
            Setpoint(
                _channel(place, table, file.model.outputs[first]),
                first,
                ranks[table.agent],
                step=table.ramp_per_s / file.rate_hz if table.ramp_per_s else math.inf,
                feedforward=table.feedforward or bool(table.rate_of),
                ratios=tuple(
                    (outputs[name], ratio) for name, ratio in (table.rate_of or {}).items()
                ),
            )
        )
    by_name = {setpoint.name: setpoint for setpoint in setpoints}
    for i, change in enumerate(file.simulation.setpoints):
        place = f"simulation.setpoints[{i}]"
        if change.name not in by_name:
            cure = suggest(change.name, by_name)
            raise InputError(f"{place}.name: no set-point {change.name!r}. {cure}")
        if problem := by_name[change.name].refusal(change.value):
            raise InputError(f"{place}.value: {problem}")
    return tuple(setpoints)


def _followers(table: SetpointTable) -> list[str]:
    return list(table.rate_of or [table.output or ""])


def _channel(place: str, table: SetpointTable, output: OutputTable) -> Channel:
    bottom, top = table.range or output.range
    unit, point, resolution = output.unit, output.operating_point, output.resolution
    if table.rate_of:
        unit, point = unit and f"{unit}/s", 0.0
        resolution = 10.0 ** math.floor(math.log10(abs(top - bottom) / _SPEED_STEPS or 1))
    elif bottom < output.range[0] or top > output.range[1]:
        raise InputError(
            f"{place}.range: {table.range} goes beyond {output.name}'s range {output.range}. "
            "Narrow it."
        )
    initial = point if table.initial is None else table.initial
    if bottom < top and not bottom <= initial <= top:
        raise InputError(
            f"{place}.initial: {initial:g} is outside the range {[bottom, top]}. "
            "Give an initial value inside it."
        )
    like_input = InputTable(
        name=table.name,
        unit=unit,
        operating_point=point,
        range=[bottom, top],
        resolution=resolution,
        safe=initial,
    )
    return make_channel(place, like_input)


def reference_columns(
    network: Network, model: tuple[Array, Array, Array, Array], held: Array
) -> Array:
    """The x and the u that follow the set-points exactly, stacked, as a matrix on the references.

    `held` is the same on the tracked outputs, at rest. The references are the set-points' values.
    With any feedforward, the steps that their ramps are about to take come next, and then the
    places that each output which follows a speed has got to.
    """
    if not network.has_feedforward:
        return held
    n, tracked = len(network.A), [i for each in network.setpoints for i in each.outputs]
    channels, orders = (network.outputs, network.inputs), [held]
    # To move on by one column of `held` in each tick, the plant must be given that as a push. The
    # same again gives what an acceleration takes.
    for _ in range(2):
        push = -orders[-1][:n], -model[3] @ orders[-1][n:]
        orders.append(
            np.vstack(steady_state(model, push, network.setpoints, channels))[:, : len(tracked)]
        )
    values, steps = np.zeros((2, len(held), len(network.setpoints)))
    for j, setpoint in enumerate(network.setpoints):
        for output, ratio in setpoint.ratios:
            values[:, j] += ratio / network.rate_hz * orders[1][:, tracked.index(output)]
            steps[:, j] += ratio / network.rate_hz * orders[2][:, tracked.index(output)]
        if not setpoint.ratios:
            values[:, j] = held[:, tracked.index(setpoint.output)]
            steps[:, j] = setpoint.feedforward * orders[1][:, tracked.index(setpoint.output)]
    return np.hstack([values, steps, held[:, [tracked.index(i) for _, i, _ in network.geared]]])


def steady_state(
    model: tuple[Array, Array, Array, Array],
    disturbance: tuple[Array, Array],
    setpoints: Sequence[Setpoint],
    channels: tuple[Sequence[Channel], Sequence[Channel]],
    hold_states: bool = False,
) -> tuple[Array, Array]:
    """The x and the u at rest, as matrices on the disturbances and then the tracked outputs.

    The set-points are met exactly. Whatever freedom is left keeps the other outputs nearest to
    their operating points, then the states if `hold_states`, and then the inputs.
    """
    (A, B, C, D), (Bd, Cd) = model, disturbance
    tracked = [output for each in setpoints for output in each.outputs]
    (n, q), m = B.shape, len(tracked)
    y_span, u_span = (np.array([(c.high - c.low) * c.resolution for c in cs]) for cs in channels)
    outputs = np.hstack([C, D]) / y_span[:, None]
    wanted = np.hstack([-Cd, np.eye(len(C))[:, tracked]]) / y_span[:, None]
    required = np.vstack([np.hstack([A - np.eye(n), B]), outputs[tracked]])
    given = np.vstack([np.hstack([-Bd, np.zeros((n, m))]), wanted[tracked]])
    # Balanced, so that the units do not decide what counts as zero.
    columns = 1 / _norms(np.vstack([required, outputs]).T)
    rows = _norms(required * columns)[:, None]
    goals = [
        (required / rows, given / rows),
        (outputs, wanted),
        *[(np.eye(n + q)[:n] / columns, np.zeros((n, given.shape[1])))] * hold_states,
        (np.eye(n + q)[n:] / u_span[:, None], np.zeros((q, given.shape[1]))),
    ]
    solution, free = np.zeros((n + q, given.shape[1])), np.diag(columns)
    for matrix, target in goals:
        if free.size:
            left, sizes, right = np.linalg.svd(matrix @ free)
            rank = int((sizes > _RANK_TOLERANCE * np.abs(matrix * columns).max()).sum())
            inverse = right[:rank].T / sizes[:rank] @ left[:, :rank].T
            solution = solution + free @ inverse @ (target - matrix @ solution)
            free = free @ right[rank:].T
    missed = np.abs((required @ solution - given) / rows).max(axis=0)
    if (missed > 1e-6 * np.abs(given / rows).max(axis=0))[Bd.shape[1] :].any():
        raise DesignError(
            f"controller.setpoints: the inputs cannot hold {', '.join(s.name for s in setpoints)} "
            f"at values of your choice: that takes {m} that move these outputs independently "
            "at rest. Remove a set-point, or add an input."
        )
    return solution[:n], solution[n:]


def _norms(matrix: Array) -> Array:
    norms = np.linalg.norm(matrix, axis=1)
    return np.where(norms > 0, norms, 1.0)
