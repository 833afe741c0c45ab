"""What a firmware node does without, and when single precision will not do for it."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from ebse_can.core.protocol import Protocol
from ebse_can.errors import DesignError
from ebse_can.network.model import Member, Network

_MOST_GROUPS, _MOST_BITS, _MOST_SINGLE_BITS, _MOST_EXACT_TICKS = 32, 30, 22, 1 << 16
_ROUNDING = 3e-8  # of a float, at about three standard deviations
_CHECK_SLACK, _RELATIVE_SLACK = 2, 1e-6


def exact_period_us(network: Network) -> Fraction:
    return (10**6 / Fraction(repr(network.rate_hz))).limit_denominator(_MOST_EXACT_TICKS)


def _obstacles(network: Network, member: Member) -> Iterator[str]:
    file = network.file
    place = f"agents[{[each.name for each in file.agents].index(member.name)}]"
    if len(network.agents) == 1:
        yield "agents: a firmware node never leads. Add an agent for a Linux board."
    for key, is_set in (
        ("safety.carry_on", file.safety.carry_on),
        ("protocol.lean", file.protocol.lean),
    ):
        if is_set:
            yield f"{key}: a firmware node cannot do that. Remove the key."
    for i, group in enumerate(member.sensors):
        if group.gate:
            yield f"{place}.sensors[{i}].gate: a firmware node has no gate. Remove the key."
    for i, setpoint in enumerate(network.setpoints):
        if setpoint.owner == member.rank:
            yield (
                f"controller.setpoints[{i}].agent: a firmware node follows set-points, and owns "
                "none. Name an agent on a Linux board."
            )
    if max(len(member.sensors), len(member.actuators)) > _MOST_GROUPS:
        yield f"{place}: a firmware node has at most {_MOST_GROUPS} groups of a kind. Join some."
    for key, channels in (("outputs", network.outputs), ("inputs", network.inputs)):
        for i, channel in enumerate(channels):
            if channel.bits > _MOST_BITS:
                yield f"model.{key}[{i}].resolution: it needs over {_MOST_BITS} bits. Coarsen it."
    if abs(float(exact_period_us(network)) * network.rate_hz / 1e6 - 1) > 1e-13:
        yield "rate_hz: a firmware node cannot keep that rate exactly. Give fewer digits."


def obstacles(network: Network, member: Member) -> list[str]:
    """Why this agent cannot be firmware, each with its key."""
    return list(_obstacles(network, member))


def require_possible(network: Network, member: Member) -> None:
    if found := obstacles(network, member):
        raise DesignError("\n".join(f"{network.source}: {each}" for each in found))


def why_double(protocol: Protocol) -> str | None:
    """Why a node in single precision would not stay in agreement, if it would not.

    Its rounding adds up until the next snapshot, and must stay within a check value's tolerance.
    """
    network, schedule = protocol.network, protocol.schedule
    for channel in (*network.outputs, *network.inputs):
        largest = max(abs(channel.low), abs(channel.high), channel.high - channel.low)
        if largest >> _MOST_SINGLE_BITS:
            return f"{channel.name} has more counts than a float tells apart"
    units, ticks = np.array(protocol.check.units), schedule.reset_ticks or schedule.snapshot_ticks
    dynamics = _dynamics_of_a_difference(network) * units / units[:, None]
    spread, power = np.eye(len(units)), dynamics
    with np.errstate(all="ignore"):
        for _ in range((ticks - 1).bit_length()):
            spread, power = spread + power @ spread @ power.T, power @ power
        growth = float(np.sqrt(spread.diagonal().max()))
    growth = max(growth, ticks * bool(network.geared))  # a place's rounding is the same each tick
    reach = [max(abs(c.deviation(c.low)), abs(c.deviation(c.high))) for c in network.outputs]
    seen = np.abs(network.C) * units
    size = max((r / row.max() for r, row in zip(reach, seen, strict=True) if row.any()), default=0)
    if not growth * _ROUNDING * size <= _CHECK_SLACK + _RELATIVE_SLACK * size:
        return "its rounding would add up to more than the check values allow"
    return None


def _dynamics_of_a_difference(network: Network) -> np.ndarray:
    """Under the paper's rule, an unstable plant keeps its sensors sending."""
    if network.file.trigger.rule == "paper":
        grows = np.abs(np.linalg.eigvals(network.A)).max() > 1 + 1e-9
        return network.error_dynamics if grows else network.A
    return network.A if network.F is None else network.A + network.B @ network.F
