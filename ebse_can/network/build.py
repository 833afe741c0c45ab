"""From a network file to a `Network`."""

import hashlib
import json
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from ebse_can.errors import DesignError, InputError
from ebse_can.files.tables import read_toml, validate
from ebse_can.network import gains
from ebse_can.network.design import Size, controller_gain, extend, observer_gain, shaped
from ebse_can.network.matrices import inline_matrices
from ebse_can.network.members import (
    check_names,
    check_stuck_times,
    make_channels,
    make_inputs,
    make_members,
)
from ebse_can.network.model import Network, State
from ebse_can.network.schema import NetworkFile, TriggerTable
from ebse_can.network.setpoints import make_setpoints

PROTOCOL_VERSION = 1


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


def with_firmware(network: Network, names: Collection[str]) -> Network:
    """The same network, in which just these agents are firmware."""
    if {network.agent(name).rank for name in names} == network.followers:
        return network
    agents = [a.model_copy(update={"firmware": a.name in names}) for a in network.file.agents]
    return revise(network, agents=agents)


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
    bus = network.file.bus.model_copy(update={"overbook": False})
    return with_thresholds(network, zeros, trigger=TriggerTable(), bus=bus)


def instabilities(network: Network) -> list[str]:
    """Say, with the cure, what keeps the observer or the loop from being stable."""
    problems = []
    if (radius := network.observer_radius) >= gains.STABLE_BELOW:
        slow = " It must also suit the sensors that are not read on every tick."
        problems.append(
            f"observer: (I-LC)A is unstable (spectral radius {radius:.6g}). L must be the "
            "discrete current-estimate gain; dlqe and place give A times that."
            f"{slow * bool(network.later_gains)} "
            "Or let observer.kalman or observer.poles design it."
        )
    if (radius := network.closed_loop_radius or 0) >= gains.STABLE_BELOW:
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
    inputs = make_inputs(file)
    agents = make_members(file)
    n, p, q = (len(model.states), "state"), (len(outputs), "output"), (len(inputs), "input")
    if inputs and model.B is None:
        raise InputError("model.B: there are inputs, but no B. Add it, or remove the inputs.")
    A, C = shaped("model.A", model.A, n, n), shaped("model.C", model.C, p, n)
    B = shaped("model.B", model.B or [[]] * n[0], n, q)
    if model.D is not None:
        shaped("model.D", model.D, p, q)
    _check_vectors(file, n, p)
    _check_plant(file, n, p, q)
    setpoints = make_setpoints(file, agents)
    if model.time == "continuous":
        A, B = gains.zero_order_hold(A, B, 1 / file.rate_hz)
    if not np.abs(np.hstack([A, B])).max() < 1e100:
        raise DesignError("model.A: the state overflows in one tick. Check A and rate_hz.")
    L, F = observer_gain(file, A, C, n, p), controller_gain(file, A, B, n, q)
    point = np.array([state.operating_point for state in model.states])
    x0 = np.array(file.observer.x0 or point) - point
    network = extend(
        Network(
            source=source,
            file=file,
            name=file.name,
            rate_hz=file.rate_hz,
            fingerprint=_fingerprint(file),
            states=tuple(State(s.name, s.unit, s.operating_point) for s in model.states),
            outputs=outputs,
            inputs=inputs,
            agents=agents,
            A=A,
            B=B,
            C=C,
            L=L,
            F=F,
            x0=x0,
            setpoints=setpoints,
        )
    )
    check_stuck_times(file)
    for matrix in (network.A, network.B, network.C, network.L, network.F, network.x0):
        if matrix is not None:
            matrix.setflags(write=False)
    return network


def _check_plant(file: NetworkFile, n: Size, p: Size, q: Size) -> None:
    plant = file.simulation.plant
    for key, matrix, shape in (
        ("A", plant.A, (n, n)),
        ("B", plant.B, (n, q)),
        ("C", plant.C, (p, n)),
    ):
        if matrix is not None:
            shaped(f"simulation.plant.{key}", matrix, *shape)


def _check_vectors(file: NetworkFile, n: Size, p: Size) -> None:
    simulation = file.simulation
    vectors: list[tuple[str, list[Any] | None, Size]] = [
        ("observer.x0", file.observer.x0, n),
        ("observer.poles", file.observer.poles, n),
        ("controller.poles", file.controller.poles if file.controller else None, n),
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


def _fingerprint(file: NetworkFile) -> int:
    """24 bits of a hash of what the file says.

    Defaults are left out, so that a key added by a later release changes no fingerprint. So is
    `firmware`, so that a microcontroller can take a board's place while the others run.
    """
    unsaid: Any = {"simulation": True, "agents": {"__all__": {"firmware"}}}
    said = file.model_dump(exclude=unsaid, exclude_defaults=True)
    said["agents"].sort(key=lambda agent: agent["id"])
    said = json.loads(json.dumps(said), parse_float=lambda text: float(text) + 0.0)  # -0.0 is 0.0
    text = json.dumps([PROTOCOL_VERSION, said], sort_keys=True)
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:3])
