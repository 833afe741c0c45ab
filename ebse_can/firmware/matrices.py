"""The matrices of a firmware node, without the entries that it has no use for."""

from collections.abc import Sequence

import numpy as np

from ebse_can.core.protocol import Protocol
from ebse_can.firmware.c_text import Tables
from ebse_can.network.model import Array, Member

_NEGLIGIBLE = {4: 1e-9, 8: 1e-15}  # of a check unit, by the bytes of a real
# One call of a replay: how many multiplications it may take, with what each state costs besides.
_PRODUCTS_A_CALL, _PRODUCTS_FOR_EACH_STATE, _LEAST_STEPS, _MOST_STEPS = 60_000, 20, 6, 16


def add_matrices(tables: Tables, protocol: Protocol, member: Member) -> dict[str, int]:
    """Return the macros that go with the tables."""
    network, turns, x = protocol.network, protocol.network.turns, protocol.check.units
    y, u = ([float(c.resolution) for c in each] for each in (network.outputs, network.inputs))
    driven, read = network.split_inputs(member)
    is_budget, none, costs = network.file.trigger.rule == "budget", np.zeros((0, 0)), []

    def add(name: str, matrix: Array, rows: Sequence[float], columns: Sequence[float]) -> str:
        """`rows` and `columns` are the least that matters in each. With none, all entries do."""
        sizes = np.outer(rows, np.reciprocal(columns)) if rows and matrix.size else 0.0
        matters = np.abs(matrix) > _NEGLIGIBLE[tables.real_bytes] * sizes
        text, cost = tables.matrix(name, matrix, matters)
        costs.append(cost)
        return text

    # Under the budget rule, the others' outputs matter only where a set-point follows them.
    followed = [*(each.output for each in network.setpoints), *(i for _, i, _ in network.geared)]
    is_needed = np.isin(range(len(y)), [*member.outputs, *followed]) | (not is_budget)
    for name, matrix, rows, columns in (
        ("a_less_identity", network.A - np.eye(len(x)), x, x),
        ("b", network.B, x, u),
        ("c", network.C * is_needed[:, None], y, x),
        ("turn_counts", turns.counts if turns else none, (), ()),
        ("turn_shifts", turns.shifts.T if turns else none, (), ()),
        ("turns_wanted", none if not turns or turns.wanted is None else turns.wanted, (), ()),
    ):
        tables.lines.append(f"const ebse_matrix ebse_{name} = {add(name, matrix, rows, columns)};")
    tables.reals("ebse_turns_lowest", turns.lowest if turns else [])

    is_predicted = is_budget and network.F is not None
    for name, inputs in (("all", list(range(len(u) * is_predicted))), ("own", driven)):
        f, n = (none if each is None else each[inputs] for each in (network.F, network.N))
        gains = add(f"{name}_f", f, [u[i] for i in inputs], x), add(f"{name}_n", n, (), ())
        tables.add("uint16_t", f"{name}_channels", [len(y) + i for i in inputs], 2, shared=False)
        fields = tables.text([*gains, f"{name}_channels", len(inputs)])
        tables.lines.append(f"const ebse_controller ebse_{name}_commands = {fields};")

    products, gains_by_tick = sum(costs) + _PRODUCTS_FOR_EACH_STATE * len(x), []
    costs.clear()
    for k, step in enumerate(network.cycle):
        gain, columns = step.L, y
        if is_budget:
            kept = np.eye(len(x)) - step.L @ network.C
            parts = kept @ network.A, step.L[:, member.outputs], kept @ network.B[:, driven + read]
            gain = np.hstack(parts)
            columns = [*x, *(y[i] for i in member.outputs), *(u[i] for i in driven + read)]
        gains_by_tick.append(add(f"gain{k}", gain, x, columns))
    tables.add("ebse_matrix", "ebse_gains", gains_by_tick, 0)
    steps = _PRODUCTS_A_CALL // (products + max(costs))
    return {
        "TURNS": len(turns.outputs) if turns else 0,
        "REFERENCES": 0 if network.N is None else network.N.shape[1],
        "MOST_STEPS": min(max(steps, _LEAST_STEPS), _MOST_STEPS),
    }
