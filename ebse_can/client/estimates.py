"""The estimate as other programs get it: one JSON object a tick, on a Unix socket."""

import json
import os
import socket
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from ebse_can.core.membership import Fault, Reason, Status
from ebse_can.errors import EbseError


@dataclass(frozen=True, slots=True)
class Estimate:
    """What one agent knew at the close of one tick. All values are absolute.

    `time_s` is the tick's start on the network's clock, and `monotonic_s` the same instant on this
    board's `time.monotonic()`. `state` is None while the agent is joining. `inputs` holds the
    agent's own inputs, as applied. `bound` is each state's largest distance from the centralized
    estimate while the status is guaranteed, or None for a state with no limit. `std` is the
    centralized estimate's standard deviation from the truth, by a Kalman design's own noise.
    `setpoints` are those in force, on their ramps, and `biases` what `offset_free` has found.
    While the status says nothing but `settling`, `wider_bound` is the distance that does hold, and
    `settling_s` about the most time left. Both are None where they are not known.
    """

    tick: int
    time_s: float
    monotonic_s: float
    state: Mapping[str, float] | None
    inputs: Mapping[str, float]
    status: Status
    bound: Mapping[str, float | None] | None = None
    std: Mapping[str, float] | None = None
    setpoints: Mapping[str, float] = field(default_factory=dict)
    biases: Mapping[str, float] = field(default_factory=dict)
    wider_bound: Mapping[str, float | None] | None = None
    settling_s: float | None = None


def status_json(status: Status) -> dict[str, Any]:
    return {
        "guaranteed": status.guaranteed,
        "trusted": status.trusted,
        "faults": [{"reason": reason.value, "agent": agent} for reason, agent in status.faults],
    }


def encode(estimate: Estimate) -> bytes:
    fields = {
        "tick": estimate.tick,
        "time": estimate.time_s,
        "monotonic": estimate.monotonic_s,
        "state": estimate.state,
        "inputs": estimate.inputs,
        "status": status_json(estimate.status),
        "bound": estimate.bound,
        "std": estimate.std,
        "setpoints": estimate.setpoints,
        "biases": estimate.biases,
    }
    if estimate.wider_bound is not None:
        fields |= {"wider_bound": estimate.wider_bound, "settling_s": estimate.settling_s}
    return json.dumps(fields).encode() + b"\n"


def decode(line: bytes) -> Estimate:
    fields = json.loads(line)
    faults = tuple(Fault(Reason(f["reason"]), f["agent"]) for f in fields["status"]["faults"])
    return Estimate(
        fields["tick"],
        fields["time"],
        fields["monotonic"],
        fields["state"],
        fields["inputs"],
        Status(faults),
        fields.get("bound"),
        fields.get("std"),
        fields.get("setpoints", {}),
        fields.get("biases", {}),
        fields.get("wider_bound"),
        fields.get("settling_s"),
    )


class EstimateReader:
    """Reads a daemon's estimates, and ends when the daemon stops.

        with EstimateReader("/run/ebse-can/imu/estimate.sock") as estimates:
            for estimate in estimates:
                print(estimate.tick, estimate.state, estimate.status)

    A reader that falls behind misses ticks, which shows in `tick`. Raises EbseError if no daemon
    answers, or if none of its lines comes within `timeout_s`.
    """

    def __init__(self, path: str | os.PathLike[str], timeout_s: float | None = None) -> None:
        self._path = os.fspath(path)
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
        self._socket.settimeout(timeout_s)
        try:
            self._socket.connect(self._path)
        except OSError as error:
            self._socket.close()
            raise EbseError(
                f"{self._path}: no estimates there: {error.strerror or error}. Check that the "
                "agent runs with this socket, and that you may open it (the service's belongs to "
                "the group ebse-can)."
            ) from None
        self._lines = self._socket.makefile("rb")

    def __iter__(self) -> Iterator[Estimate]:
        try:
            for line in self._lines:
                if line.endswith(b"\n"):
                    yield decode(line)
        except (OSError, ValueError, KeyError, TypeError) as error:
            why = error if isinstance(error, OSError) else "it sends something else"
            raise EbseError(
                f"{self._path}: no estimate came: {why}. Check that a running agent serves it."
            ) from None

    def close(self) -> None:
        self._lines.close()
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
