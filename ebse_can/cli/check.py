"""Say whether the design is stable, how far off it can be, and whether it fits the bus."""

import argparse
import sys
import textwrap
from typing import Any

from ebse_can.cli import _options
from ebse_can.cli._printing import print_json, print_table

_LIMITS = {
    "initial_difference": "of an agent's first estimate from the centralized one (0)",
    "estimator_disturbance": "on each agent's estimate per tick, d: gives Theorem 2",
    "inter_agent_error": "for Theorem 2 where Lemma 1 has no certificate",
    "process_disturbance": "v per tick: with the next, gives Corollary 1",
    "measurement_disturbance": "w per tick",
    "initial_error": "of the first centralized estimate from the true state (0)",
}
_PAPER = (
    ("theorem_1", "Theorem 1, distance from the centralized estimate", ""),
    (
        "theorem_2",
        "Theorem 2, the same with disturbed agents",
        "--estimator-disturbance, and a certificate or --inter-agent-error",
    ),
    (
        "corollary_1",
        "Corollary 1, error from the true state",
        "--process-disturbance and --measurement-disturbance",
    ),
    ("corollary_2", "Corollary 2, mean error under zero-mean noise", "Theorem 2"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_network(parser)
    _options.add_json(parser)
    group = parser.add_argument_group("limits for the paper's bounds, as Euclidean norms")
    for name, text in _LIMITS.items():
        flag = f"--{name.replace('_', '-')}"
        group.add_argument(flag, metavar="X", type=_options.number(0), help=text)


def run(arguments: argparse.Namespace) -> int:
    from ebse_can.design.bounds import Limits
    from ebse_can.design.check import check_file

    given = {name: value for name in _LIMITS if (value := getattr(arguments, name)) is not None}
    result = check_file(arguments.network, Limits(**given))
    if arguments.json:
        print_json(result)
    else:
        print("The design is sound." if result["ok"] else "The design fails.")
        if "network" in result:
            _print_stability(result)
        if result["bound"]:
            _print_guarantees(result)
    source = str(arguments.network)
    for problem in result["problems"]:
        print(f"error: {source}: {problem.removeprefix(f'{source}: ')}", file=sys.stderr)
    return not result["ok"]


def _print_stability(result: dict[str, Any]) -> None:
    print(f"\nStability of {result['network']} (a spectral radius below 1 is stable)")
    for key in ("detectable", "stabilizable"):
        if result[key] is not None:
            print(f"  The model is {'' if result[key] else 'not '}{key}.")
    for key, what in (
        ("plant_radius", "The plant on its own"),
        ("observer_radius", "The observer"),
        ("closed_loop_radius", "The closed loop"),
        ("delayed_loop_radius", "The closed loop, with inputs applied one window late,"),
    ):
        if (radius := result.get(key)) is not None:
            print(f"  {what} is {'stable' if radius < 1 - 1e-9 else 'not stable'}: {radius:.5f}.")


def _print_guarantees(result: dict[str, Any]) -> None:
    verdict = (
        "have a certificate of decay" if result["inter_agent_stable"] else "have no certificate"
    )
    print(f"  Differences between agents {verdict} (Lemma 1): {result['certificate_reason']}.")
    for advice in result["advice"]:
        print(f"  {advice}")
    print(f"\nLargest distance from the centralized estimate, with the {result['rule']} rule")
    stds, units = result["std"] or {}, result["units"]
    print_table(
        ["state", "bound", "its own std", "unit"],
        (
            [name, "not limited" if bound is None else bound, stds.get(name), units[name]]
            for name, bound in result["bound"].items()
        ),
    )
    print(
        "  This holds for any signals, even with a wrong model. It assumes that all agents start\n"
        "  from x0, sample on every tick within range, and get every frame within its window.\n"
        "  The centralized observer is given the same values, so wire rounding is shared with it."
    )
    if paper := result["paper"]:
        print("\nThe paper's bounds, as the Euclidean norm of all states")
        for key, what, needs in _PAPER:
            print(f"  {what}: " + (f"needs {needs}" if paper[key] is None else f"{paper[key]:.3g}"))
    _print_bus(result)
    _print_guards(result)
    if result["losses"]:
        print("\nIf one thing is lost")
        losses = [
            (
                each["lost"],
                "carries on" if each["carries_on"] else "goes safe",
                each["radius"],
                each["why"],
            )
            for each in result["losses"]
        ]
        width = max(len(lost) for lost, *_ in losses)
        for lost, verdict, radius, why in losses:
            shown = "overflows" if radius is None else f"{radius:.4f}"
            print(f"  {lost:{width}}  {verdict:10}  radius {shown}: {why}")


def _print_guards(result: dict[str, Any]) -> None:
    if not result["guards"]:
        return
    lines = []
    if biases := result["biases"]:
        each = (f"{k} ({f'up to {v:g}' if v else 'no limit'})" for k, v in biases.items())
        lines.append(f"offset_free has its biases on {', '.join(each)}; offset_on chooses others.")
    for key, against in (("stuck_s", "has frozen"), ("offset_limit", "has fallen off or frozen")):
        if names := [name for name, guards in result["guards"].items() if key in guards]:
            lines.append(f"{key} guards {', '.join(names)} against a sensor that {against}.")
    if names := result["unguarded"]:
        lines.append(
            f"No guard: {', '.join(names)}. A sensor that has frozen or fallen off is believed, "
            "and can drive them to their limits. Give the sensors stuck_s, or set "
            "controller.offset_free and offset_limit."
        )
    print("\nIf a sensor lies")
    for line in lines:
        print(textwrap.fill(line, 98, initial_indent="  ", subsequent_indent="  "))


def _print_bus(result: dict[str, Any]) -> None:
    print(
        f"\nThe bus\n  The expected load is {result['expected_bus_load']:.1%}, under the noise "
        f"that the observer is designed for. {result['housekeeping_load']:.1%} is housekeeping."
    )
    if result["overbooked"]:
        print(
            f"  It is overbooked. At the peak, with every agent sending, a tick asks for "
            f"{result['peak_bus_load']:.0%} of it.\n"
            f"  That backlog drains in {result['drain_s']:.3g} s, and every agent gets a turn in "
            "that time.\n"
            "  Guaranteed: nothing is lost, the agents stay in agreement, and the bound holds\n"
            f"  while up to {result['corrections_in_window']} agents send on a tick and one frame "
            "each is enough.\n"
            '  Not guaranteed: the bound beyond that. The status then says "congested".'
        )
    else:
        print(
            f"  At worst a tick takes {result['worst_case_bus_load']:.1%} of it: "
            f"{result['worst_case_data_load']:.1%} for data, and the rest for resets, repairs and "
            "housekeeping."
        )
    print(
        f"  The window is {1e3 * result['window_s']:.3g} ms of a {1e3 * result['tick_s']:.4g} ms "
        f"tick. The IDs are {result['ids'][0]:#x} to {result['ids'][1]:#x}.\n"
        f"  A dead agent is noticed within {result['peer_timeout_s']:.3g} s. The observer forgets "
        f"all but 1% of an error in {result['settling_s']:.3g} s.\n"
        f"  Time to heal: from the end of a long fault, all agents agree again within about "
        f"{_about(result['rejoin_s'])} s,\n  and have the guarantee within about "
        f"{_about(result['heal_s'])} s. Housekeeping never takes over "
        f"{result['housekeeping_ceiling']:.0%} of a second.\n"
        f"  In mid-run, monitor and replay have an estimate within {result['snapshot_s']:.3g} s."
    )


def _about(seconds: float) -> str:
    """Two digits, with no exponent."""
    return f"{float(f'{seconds:.2g}'):,g}"
