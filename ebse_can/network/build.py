"""From a network file to a `Network`."""

import cmath
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from ebse_can.errors import DesignError, InputError
from ebse_can.files.tables import read_toml, validate
from ebse_can.network import gains
from ebse_can.network.matrices import inline_matrices
from ebse_can.network.members import check_names, make_channels, make_members
from ebse_can.network.model import Array, Network, State
from ebse_can.network.schema import Matrix, NetworkFile, TriggerTable, WeightsTable

PROTOCOL_VERSION = 1
_Size = tuple[int, str]  # how many, and of what


def load_network(path: str | os.PathLike[str]) -> Network:
    """Read and check a network file.

    Raises InputError for a malformed file, and DesignError for an unstable design.
    """
    return require_stable(build(read_network_file(Path(path)), str(path)))


def read_network_file(path: Path) -> NetworkFile:
    raw = read_toml(path)
    if "model" not in raw and isinstance(raw.get("network"), str):
        raise InputError(
            f"{path} is an agent file. Give its network file, {path.parent / raw['network']}."
        )
    inline_matrices(raw, path)
    return validate(NetworkFile, raw, path)


def build(file: NetworkFile, source: str) -> Network:
    """Check what spans several keys, and compute the gains. Stability is not checked."""
    try:
        return _build(file, source)
    except (InputError, DesignError) as error:
        raise type(error)(f"{source}: {error}") from None


def revise(network: Network, **tables: Any) -> Network:
    """The same network with some top-level tables replaced."""
    return build(network.file.model_copy(update=tables), network.source)


def with_thresholds(network: Network, thresholds: dict[str, float], **tables: Any) -> Network:
    """The same network with other thresholds, by group name."""

    def changed(group: Any, names: list[str]) -> Any:
        threshold = thresholds.get("+".join(names), group.threshold)
        return group.model_copy(update={"threshold": threshold})

    agents = [
        agent.model_copy(
            update={
                "sensors": [changed(each, each.outputs) for each in agent.sensors],
                "actuators": [changed(each, each.inputs) for each in agent.actuators],
            }
        )
        for agent in network.file.agents
    ]
    return revise(network, agents=agents, **tables)


def periodic(network: Network) -> Network:
    """The same network, sending every output and input on every tick."""
    zeros = {g.name: 0.0 for agent in network.agents for g in agent.sensors + agent.actuators}
    return with_thresholds(network, zeros, trigger=TriggerTable())


def instabilities(network: Network) -> list[str]:
    """Say, with the cure, what keeps the observer or the loop from being stable."""
    problems = []
    radius = gains.spectral_radius(network.error_dynamics)
    if radius >= gains.STABLE_BELOW:
        problems.append(
            f"observer: (I-LC)A is unstable (spectral radius {radius:.6g}). L must be the "
            "discrete current-estimate gain; dlqe and place give A times that. "
            "Or let observer.kalman or observer.poles design it."
        )
    if network.F is not None:
        radius = gains.spectral_radius(network.A + network.B @ network.F)
        if radius >= gains.STABLE_BELOW:
            problems.append(
                f"controller: A+BF is unstable (spectral radius {radius:.6g}). Check the sign: "
                "F means u = F x, and K means u = -K x. Or let controller.lqr design it."
            )
    return problems


def require_stable(network: Network) -> Network:
    if problems := instabilities(network):
        raise DesignError("\n".join(f"{network.source}: {each}" for each in problems))
    return network


def _build(file: NetworkFile, source: str) -> Network:
    model = file.model
    check_names(file)
    outputs = make_channels("model.outputs", model.outputs)
    inputs = make_channels("model.inputs", model.inputs)
    agents = make_members(file)
    n, p, q = (len(model.states), "state"), (len(outputs), "output"), (len(inputs), "input")
    if inputs and model.B is None:
        raise InputError("model.B: there are inputs, but no B. Add it, or remove the inputs.")
    A, C = _shaped("model.A", model.A, n, n), _shaped("model.C", model.C, p, n)
    B = _shaped("model.B", model.B or [[]] * n[0], n, q)
    _check_vectors(file, n, p)
    if model.time == "continuous":
        A, B = gains.zero_order_hold(A, B, 1 / file.rate_hz)
    if not np.abs(np.hstack([A, B])).max() < 1e100:
        raise DesignError("model.A: the state overflows in one tick. Check A and rate_hz.")
    L, F = _observer(file, A, C, n, p), _controller(file, A, B, n, q)
    point = np.array([state.operating_point for state in model.states])
    x0 = np.array(file.observer.x0 or point) - point
    for matrix in (A, B, C, L, F, x0):
        if matrix is not None:
            matrix.setflags(write=False)
    states = tuple(State(s.name, s.unit, s.operating_point) for s in model.states)
    return Network(
        source,
        file,
        file.name,
        file.rate_hz,
        _fingerprint(file),
        states,
        outputs,
        inputs,
        agents,
        A,
        B,
        C,
        L,
        F,
        x0,
    )


def _shaped(place: str, matrix: Matrix, rows: _Size, columns: _Size) -> Array:
    widths = {len(row) for row in matrix}
    if len(matrix) == rows[0] and widths == {columns[0]}:
        return np.array(matrix, dtype=float)
    found = f"is {len(matrix)}x{max(widths, default=0)}"
    if len(widths) > 1:
        odd = next(i for i, row in enumerate(matrix) if len(row) != columns[0])
        found = f"has {len(matrix[odd])} entries in row {odd + 1}"
    raise InputError(
        f"{place}: wrong shape: it {found}, but must be {rows[0]}x{columns[0]}. "
        f"Give it a row per {rows[1]} and a column per {columns[1]}."
    )


def _check_vectors(file: NetworkFile, n: _Size, p: _Size) -> None:
    simulation = file.simulation
    vectors: list[tuple[str, list[Any] | None, _Size]] = [
        ("observer.x0", file.observer.x0, n),
        ("observer.poles", file.observer.poles, n),
        ("simulation.x0", simulation.x0, n),
        ("simulation.process_noise", simulation.process_noise, n),
        ("simulation.measurement_noise", simulation.measurement_noise, p),
    ]
    for i, disturbance in enumerate(simulation.disturbances):
        vectors.append((f"simulation.disturbances[{i}].rate", disturbance.rate, n))
    for place, vector, (length, kind) in vectors:
        if vector is not None and len(vector) != length:
            raise InputError(
                f"{place}: {len(vector)} entries, but there must be {length}. Give one per {kind}."
            )


def _weights(place: str, table: WeightsTable, n: _Size, m: _Size) -> tuple[Array, Array]:
    Q, R = _shaped(f"{place}.Q", table.Q, n, n), _shaped(f"{place}.R", table.R, m, m)
    for key, matrix, floor in (("Q", Q, -1e-9 * np.abs(Q).max()), ("R", R, 1e-300)):
        symmetric = np.abs(matrix - matrix.T).max() <= 1e-6 * np.abs(matrix).max()
        if not symmetric or np.linalg.eigvalsh(matrix)[0] < floor:
            kind = "semidefinite" if key == "Q" else "definite"
            raise InputError(
                f"{place}.{key}: not symmetric and positive {kind}. "
                "Correct it; a list of positive numbers, its diagonal, will do."
            )
    return Q, R


def _observer(file: NetworkFile, A: Array, C: Array, n: _Size, p: _Size) -> Array:
    table = file.observer
    if table.L is not None:
        return _shaped("observer.L", table.L, n, p)
    weights = table.kalman and _weights("observer.kalman", table.kalman, n, p)
    if gains.unreachable_modes(A.T, C.T):
        raise DesignError(
            "observer: (A, C) is not detectable, so (I-LC)A is unstable for every L: a mode that "
            "does not decay shows in no output. Add a sensor for it, or take it out of the model."
        )
    try:
        if weights:
            return gains.kalman_gain(A, C, *weights)
        poles = [complex(*pole) for pole in table.poles or []]
        if file.model.time == "continuous":
            poles = [cmath.exp(pole / file.rate_hz) for pole in poles]
        return gains.pole_gain(A, C, poles)
    except (ValueError, OverflowError) as error:
        raise DesignError(f"observer: {error}") from None


def _controller(file: NetworkFile, A: Array, B: Array, n: _Size, q: _Size) -> Array | None:
    table = file.controller
    if table is None:
        return None
    if not q[0]:
        raise InputError("controller: the model has no inputs. Add inputs and B, or remove it.")
    if table.F is not None:
        return _shaped("controller.F", table.F, q, n)
    if table.lqr is None:
        return -_shaped("controller.K", table.K or [], q, n)
    Q, R = _weights("controller.lqr", table.lqr, n, q)
    if gains.unreachable_modes(A, B):
        raise DesignError(
            "controller: (A, B) is not stabilizable, so A+BF is unstable for every F: no input "
            "moves a mode that does not decay. Add an actuator, or take it out of the model."
        )
    try:
        return gains.lqr_gain(A, B, Q, R)
    except ValueError as error:
        raise DesignError(f"controller.lqr: {error}") from None


def _fingerprint(file: NetworkFile) -> int:
    """24 bits of a hash of what the file says.

    Defaults are left out, so that a key added by a later release changes no fingerprint.
    """
    said = file.model_dump(exclude={"simulation"}, exclude_defaults=True)
    said["agents"].sort(key=lambda agent: agent["id"])
    said = json.loads(json.dumps(said), parse_float=lambda text: float(text) + 0.0)  # -0.0 is 0.0
    text = json.dumps([PROTOCOL_VERSION, said], sort_keys=True)
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:3])
