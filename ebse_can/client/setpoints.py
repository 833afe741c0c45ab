"""Set-points, starts and stops from another program: one JSON line each way, on a socket."""

import json
import logging
import math
import os
import socket
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

from ebse_can.errors import EbseError, InputError

_log = logging.getLogger(__name__)
SUFFIX = ".set"
LONGEST_LINE = 64 * 1024


class Change(NamedTuple):
    """From which tick these set-points are in force, as the wire has rounded them."""

    tick: int
    setpoints: Mapping[str, float]
    warning: str | None = None

    def __str__(self) -> str:
        values = ", ".join(f"{name} = {value:.14g}" for name, value in self.setpoints.items())
        return f"From tick {self.tick}: {values}"


def require_numbers(values: Mapping[str, object]) -> None:
    """To Python, True is a number."""
    if not values or not all(
        isinstance(v, Real) and not isinstance(v, bool) and math.isfinite(v)
        for v in values.values()
    ):
        raise InputError(f"{dict(values)!r:.80} is not names with numbers. Give a number each.")


def set_setpoints(
    path: str | os.PathLike[str], values: Mapping[str, float], timeout_s: float | None = 120
) -> int:
    """Change set-points through the agent that owns them. `path` is its estimate socket.

    Returns once they have taken effect, with the tick from which every agent uses them. Raises
    InputError for a wrong name or value, and then changes none. Raises EbseError if the agent is
    not there, is not in touch with the network, or does not let this user in. A value that the
    inputs cannot hold by the model is taken, and a warning is logged.
    """
    change = request_change(path, values, timeout_s)
    if change.warning:
        _log.warning("%s", change.warning)
    return change.tick


def start_control(path: str | os.PathLike[str], timeout_s: float | None = 120) -> int:
    """Start a network that has `safety.latch`, through any agent's estimate socket.

    Returns once it has taken effect, with the tick from which every agent controls. It needs the
    permission that `set_setpoints` does. Raises EbseError if the estimate is not trusted, or if a
    stop came at about the same time.
    """
    return int(_ask(path, {"order": "start"}, timeout_s)["tick"])


def stop_control(path: str | os.PathLike[str], timeout_s: float | None = 120) -> int:
    """Put all actuators at their safe values, in the same way. This is no emergency stop."""
    return int(_ask(path, {"order": "stop"}, timeout_s)["tick"])


def request_change(
    path: str | os.PathLike[str], values: Mapping[str, float], timeout_s: float | None = 120
) -> Change:
    try:
        numbers = {name: v if isinstance(v, bool) else float(v) for name, v in values.items()}
    except (TypeError, ValueError):
        raise InputError(f"{values!r:.80} is not names with numbers. Give a number each.") from None
    require_numbers(numbers)
    reply = _ask(path, {"set": numbers}, timeout_s)
    return Change(int(reply["tick"]), reply.get("setpoints", numbers), reply.get("warning"))


def _ask(path: str | os.PathLike[str], request: object, timeout_s: float | None) -> dict[str, Any]:
    path = os.fspath(path).removesuffix(SUFFIX)
    with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM) as connection:
        connection.settimeout(timeout_s)
        try:
            connection.connect(path + SUFFIX)
        except OSError as error:
            raise _not_there(path, error) from None
        try:
            connection.sendall(json.dumps(request).encode() + b"\n")
            with connection.makefile("rb") as lines:
                reply = json.loads(lines.readline(LONGEST_LINE))
            if "error" not in reply:
                return {**reply, "tick": int(reply["tick"])}
        except (OSError, ValueError, KeyError, TypeError):
            raise EbseError(
                f"{path}: the agent did not confirm the change. Read its set-points to see whether "
                "it was made."
            ) from None
    raise (InputError if reply.get("bad_input") else EbseError)(reply["error"])


def _not_there(path: str, error: OSError) -> EbseError:
    if isinstance(error, PermissionError):
        return EbseError(
            f"{path}{SUFFIX}: you may not change set-points here. Run this as root or as the "
            "agent's user, or name a group of yours as setpoint_group in its agent file."
        )
    if isinstance(error, FileNotFoundError) and os.path.exists(path):
        return InputError(
            f"{path}: this network has no set-points, and no start or stop. Add them to "
            "controller.setpoints, or set safety.latch."
        )
    return EbseError(
        f"{path}: no agent is there: {error.strerror or error}. Check that one has this socket."
    )
