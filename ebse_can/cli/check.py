"""Say whether the design is stable, how far off it can be, and whether it fits the bus."""

import argparse
import sys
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
    rows = result["bound"].items()
    print_table(
        ["state", "bound", "unit"],
        ([name, "not limited" if b is None else b, result["units"][name]] for name, b in rows),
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
    print(
        f"\nThe bus\n  At worst a tick takes {result['worst_case_bus_load']:.1%} of it: "
        f"{result['worst_case_data_load']:.1%} for data, and the rest for resets, repairs and "
        f"housekeeping.\n  The window is {1e3 * result['window_s']:.3g} ms of a "
        f"{1e3 * result['tick_s']:.4g} ms tick. The IDs are {result['ids'][0]:#x} to "
        f"{result['ids'][1]:#x}.\n"
        f"  A dead agent is noticed within {result['peer_timeout_s']:.3g} s, "
        f'and the status says "settling" for {result["settling_s"]:.3g} s after a fault.'
    )
