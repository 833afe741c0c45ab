"""A network file from a python-control or scipy state-space system."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ebse_can.errors import InputError, missing_extra
from ebse_can.files.output import replacing
from ebse_can.files.tables import validate
from ebse_can.network.build import build, require_stable
from ebse_can.network.model import Network
from ebse_can.network.schema import NetworkFile


def write_network(
    path: str | os.PathLike[str],
    system: Any,
    *,
    outputs: Sequence[Mapping[str, Any]],
    inputs: Sequence[Mapping[str, Any]] = (),
    states: Sequence[Mapping[str, Any]] | None = None,
    **tables: Any,
) -> Network:
    """Write a network file for a `control.StateSpace` or a `scipy.signal.StateSpace`.

    `outputs`, `inputs` and `states` are the entries of `[model]`; a missing name is the system's
    label, or y1, u1, x1 and so on. `tables` are the file's other keys, such as `observer` and
    `agents`, and may hold numpy arrays. `control.dlqr`'s gain goes in as `controller={"K": K}`.
    A discrete system sets `rate_hz`. D acts on the input that is in force at the sample, u(k-1).
    Nothing is written unless the network loads.
    """
    with missing_extra("design"):
        import tomlkit  # noqa: PLC0415 (optional)

    path = Path(path)
    if not all(hasattr(system, matrix) for matrix in "ABCD"):
        raise InputError(
            f"{path}: a {type(system).__name__} is not a state-space system. "
            "Convert it with control.ss(system) or system.to_ss()."
        )
    dt = getattr(system, "dt", None)
    if dt and dt is not True:
        rate_hz = tables.setdefault("rate_hz", float(f"{1 / dt:.12g}"))
        if not math.isclose(rate_hz * dt, 1, rel_tol=1e-6):
            raise InputError(f"{path}: rate_hz: the system runs at {1 / dt:g} Hz. Leave it out.")
    model = {
        "time": "discrete" if dt else "continuous",
        "states": _named(states or [{}] * len(system.A), system, "state", "x"),
        "outputs": _named(outputs, system, "output", "y"),
        "A": system.A,
        "C": system.C,
    }
    if inputs or np.any(system.B):
        model |= {"inputs": _named(inputs, system, "input", "u"), "B": system.B}
    if np.any(system.D):
        model["D"] = system.D
    raw = _plain({"format": 1, "name": path.stem, **tables, "model": model})
    network = require_stable(build(validate(NetworkFile, raw, path), str(path)))
    with replacing(path) as stream:
        stream.write(tomlkit.dumps(raw))
    return network


def _named(
    entries: Sequence[Mapping[str, Any]], system: Any, kind: str, letter: str
) -> list[dict[str, Any]]:
    labels = dict(enumerate(getattr(system, f"{kind}_labels", None) or []))
    return [
        {"name": f"{letter}{i + 1}" if labels.get(i, "]").endswith("]") else labels[i], **entry}
        for i, entry in enumerate(entries)
    ]


def _plain(value: Any) -> Any:
    """What TOML can hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items() if each is not None}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return [value.real, value.imag] if isinstance(value, complex) else value
