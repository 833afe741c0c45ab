"""Is it stable, how far off can it be, and does it fit on the bus?"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ebse_can.core.estimation import radius_without, state_bounds
from ebse_can.core.protocol import Protocol
from ebse_can.design.bounds import Limits, paper_bounds
from ebse_can.design.certificate import find_certificate
from ebse_can.design.guards import actuator_guards, biased_channels
from ebse_can.design.losses import single_losses
from ebse_can.design.reach import setpoint_reach
from ebse_can.errors import DesignError
from ebse_can.firmware.limits import obstacles, why_double
from ebse_can.network import gains
from ebse_can.network.build import build, instabilities, read_network_file
from ebse_can.network.design import late_input_gain
from ebse_can.network.model import Network

_UNKNOWN = {
    "bound": None,
    "paper_bound": None,
    "inter_agent_stable": False,
    "worst_case_bus_load": None,
}


def check_file(path: Path, limits: Limits) -> dict[str, Any]:
    """`problems` are what makes the design fail, and `advice` what is worth knowing."""
    try:
        network = build(read_network_file(path), str(path))
    except DesignError as error:
        return _UNKNOWN | {"ok": False, "problems": [str(error)], "advice": []}
    return check_network(network, limits)


def check_network(network: Network, limits: Limits) -> dict[str, Any]:
    real, F = network.unbiased, network.F
    A, B, C = network.A[np.ix_(real, real)], network.B[real], network.C[:, real]
    problems = instabilities(network)
    advice: list[str] = []
    observer_radius = network.observer_radius
    result: dict[str, Any] = _UNKNOWN | {
        "network": network.name,
        "rule": network.file.trigger.rule,
        "fingerprint": f"{network.fingerprint:06X}",
        "units": {state.name: state.unit for state in network.states},
        "detectable": not gains.unreachable_modes(A.T, C.T),
        "stabilizable": not gains.unreachable_modes(A, B) if network.inputs else None,
        "plant_radius": gains.spectral_radius(A),
        "observer_radius": observer_radius,
        "closed_loop_radius": network.closed_loop_radius,
    }
    if not result["detectable"]:
        problems.append("(A, C) is not detectable, so no gain can work. Add a sensor.")
    if F is not None and not result["stabilizable"]:
        problems.append("(A, B) is not stabilizable, so no gain can work. Add an actuator.")
    if observer_radius < gains.STABLE_BELOW:
        protocol = Protocol(network)
        result |= _bus(protocol) | _guarantees(network, limits, advice)
        if misfit := protocol.misfit():
            problems.append(misfit)
        radius = result["delayed_loop_radius"] = delayed_loop_radius(network, result["window_s"])
        if radius is not None and radius >= gains.STABLE_BELOW > result["closed_loop_radius"]:
            problems.append(
                f"controller: with the inputs applied {1e3 * result['window_s']:.3g} ms after "
                f"sampling, the loop is unstable (spectral radius {radius:.6g}). Lower the gains, "
                "or shorten the window with a higher bit rate."
            )
        if (assumed_s := network.file.observer.input_delay_s) and assumed_s < result[
            "window_s"
        ] * 0.9:
            advice.append(
                f"observer.input_delay_s is {assumed_s:g}, but inputs are applied "
                f"{result['window_s']:.3g} s after sampling. Raise it to that."
            )
        advice += _speed_limits(network)
        result["firmware"] = _firmware(protocol, problems, advice)
        result["setpoints"] = setpoint_reach(network, problems, advice)
        result["losses"] = single_losses(network)
        result["biases"], result["guards"] = biased_channels(network), actuator_guards(network)
        result["unguarded"] = [name for name, guards in result["guards"].items() if not guards]
        if 0 < len(network.biases) < len(network.outputs):
            advice.append("With fewer biases than outputs, other disturbances can leave an offset.")
    return result | {"ok": not problems, "problems": problems, "advice": advice}


def _bus(protocol: Protocol) -> dict[str, Any]:
    schedule, ids = protocol.schedule, protocol.ids
    return _overbooking(protocol) | {
        "overbooked": schedule.overbooked,
        "expected_bus_load": protocol.expected_load,
        "housekeeping_load": protocol.housekeeping_load,
        "worst_case_bus_load": schedule.worst_case_load,
        "worst_case_data_load": (schedule.sample_ns + schedule.close_ns) / schedule.period_ns,
        "window_s": schedule.window_ns / 1e9,
        "tick_s": schedule.period_ns / 1e9,
        "ids": [ids[0], ids[-1]],
        "peer_timeout_s": (schedule.timeout_ticks + 1) / protocol.network.rate_hz,
        "housekeeping_ceiling": protocol.housekeeping_ceiling,
        "snapshot_s": protocol.snapshot_s,
        "rejoin_s": schedule.rejoin_ticks / protocol.network.rate_hz,
        "heal_s": protocol.heal_ticks / protocol.network.rate_hz,
        "settling_s": protocol.settling_ticks / protocol.network.rate_hz,
    }


def _overbooking(protocol: Protocol) -> dict[str, Any]:
    """At the peak every agent has a correction and its inputs to send, on the same tick."""
    schedule = protocol.schedule
    if not schedule.overbooked:
        return {}
    data_ns = sum(map(protocol.cost_ns, protocol.worst_case))
    return {
        "peak_bus_load": data_ns / schedule.period_ns + protocol.housekeeping_load,
        "drain_s": data_ns / 1e9 / max(1 - protocol.housekeeping_load, 0.01),
        "corrections_in_window": schedule.window_ns // schedule.frame_ns - 1,
    }


def _guarantees(network: Network, limits: Limits, advice: list[str]) -> dict[str, Any]:
    certificate, reset = find_certificate(network), network.file.reset
    is_paper = network.file.trigger.rule == "paper"
    time_invariant = len(network.cycle) == 1
    paper = paper_bounds(network, limits, certificate.gain) if is_paper and time_invariant else None
    if certificate.P is None:
        has = (
            f"This one has them every {reset.period_s:g} s"
            if reset.period_s
            else (
                "This one has them when check values disagree; [reset] period_s adds periodic ones"
                if reset.on_demand
                else "This one has none: add [reset] period_s"
            )
        )
        advice.append(f"With no certificate, a network needs resets. {has}.")
        if not is_paper and network.F is not None:
            advice.append("While no input saturates, differences between agents decay with A+BF.")
    return {
        "bound": state_bounds(network),
        "std": network.noise and network.by_state(network.noise.state_std.max(axis=0)),
        "paper_bound": paper and paper["theorem_1"],
        "paper": paper,
        "inter_agent_stable": certificate.P is not None,
        "certificate": None if certificate.P is None else certificate.P.tolist(),
        "certificate_reason": certificate.reason,
    }


def _firmware(protocol: Protocol, problems: list[str], advice: list[str]) -> list[str]:
    network = protocol.network
    members = [network.agents[rank] for rank in sorted(network.followers)]
    problems += dict.fromkeys(each for member in members for each in obstacles(network, member))
    if members:
        leaders = [each.name for each in network.agents if each not in members]
        advice.append(
            f"Firmware never leads. Unless {' or '.join(leaders)} runs, the actuators of "
            f"{', '.join(m.name for m in members)} stay safe."
        )
        if why := why_double(protocol):
            advice.append(f"The firmware needs --double, as {why}.")
    return [member.name for member in members]


def _speed_limits(network: Network) -> Iterator[str]:
    for output in (each for each in network.outputs if each.turn):
        fastest = output.turn / 2 * network.rate_hz / network.every[output.name]
        yield (
            f"{output.name} wraps. It can be followed from any start at up to {fastest:,.6g} "
            f"{output.unit or 'units'}/s, which is half a turn between two readings."
        )


def delayed_loop_radius(network: Network, delay_s: float) -> float | None:
    """The loop of plant and centralized observer, when each input acts only after the delay.

    None for a discrete model, which does not say what happens within a tick.
    """
    model = network.file.model
    if network.F is None or model.time != "continuous":
        return None
    if network.file.observer.input_delay_s:  # the model has its own delay
        return radius_without(network, (), ())
    late = late_input_gain(np.array(model.A), np.array(model.B), network.rate_hz, delay_s)
    return radius_without(network, (), (), np.pad(late, ((0, len(network.delayed_inputs)), (0, 0))))
