"""Set-points, and the steady state that meets them. Errors name the place, and not the file."""

import math
from collections.abc import Sequence

import numpy as np

from ebse_can.errors import DesignError, InputError, suggest
from ebse_can.network.members import make_channel, require_unique
from ebse_can.network.model import Array, Channel, Member, Setpoint
from ebse_can.network.schema import InputTable, NetworkFile

_RANK_TOLERANCE = 1e-9


def make_setpoints(file: NetworkFile, agents: Sequence[Member]) -> tuple[Setpoint, ...]:
    tables = file.controller.setpoints if file.controller else []
    places = [f"controller.setpoints[{i}]" for i in range(len(tables))]
    require_unique("name", zip(places, (table.name for table in tables), strict=True))
    require_unique("output", zip(places, (table.output for table in tables), strict=True))
    outputs = {table.name: i for i, table in enumerate(file.model.outputs)}
    ranks = {agent.name: agent.rank for agent in agents}
    setpoints = []
    for place, table in zip(places, tables, strict=True):
        for key, name, known in (("output", table.output, outputs), ("agent", table.agent, ranks)):
            if name not in known:
                raise InputError(f"{place}.{key}: no {key} {name!r}. {suggest(name, known)}")
        output = file.model.outputs[outputs[table.output]]
        bottom, top = table.range or output.range
        if bottom < output.range[0] or top > output.range[1]:
            raise InputError(
                f"{place}.range: {table.range} goes beyond {output.name}'s range {output.range}. "
                "Narrow it."
            )
        initial = output.operating_point if table.initial is None else table.initial
        if bottom < top and not bottom <= initial <= top:
            raise InputError(
                f"{place}.initial: {initial:g} is outside the range {[bottom, top]}. "
                "Give an initial value inside it."
            )
        like_input = output.model_dump()
        like_input.update(name=table.name, range=[bottom, top], safe=initial)
        channel = make_channel(place, InputTable(**like_input))
        step = table.ramp_per_s / file.rate_hz if table.ramp_per_s else math.inf
        setpoints.append(Setpoint(channel, outputs[table.output], ranks[table.agent], step))
    by_name = {setpoint.name: setpoint for setpoint in setpoints}
    for i, change in enumerate(file.simulation.setpoints):
        place = f"simulation.setpoints[{i}]"
        if change.name not in by_name:
            cure = suggest(change.name, by_name)
            raise InputError(f"{place}.name: no set-point {change.name!r}. {cure}")
        if problem := by_name[change.name].refusal(change.value):
            raise InputError(f"{place}.value: {problem}")
    return tuple(setpoints)


def steady_state(
    model: tuple[Array, Array, Array, Array],
    disturbance: tuple[Array, Array],
    setpoints: Sequence[Setpoint],
    channels: tuple[Sequence[Channel], Sequence[Channel]],
    hold_states: bool = False,
) -> tuple[Array, Array]:
    """The x and the u at rest, as matrices on the disturbances and then the set-points.

    The set-points are met exactly. Whatever freedom is left keeps the other outputs nearest to
    their operating points, then the states if `hold_states`, and then the inputs.
    """
    (A, B, C, D), (Bd, Cd) = model, disturbance
    (n, q), m, tracked = B.shape, len(setpoints), [each.output for each in setpoints]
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
