"""Find the thresholds that guarantee a tolerance with the least traffic.

Traffic is measured on --data, or else in simulation. Under the budget rule the tolerances are
the setting. The new file keeps the old one's comments.
"""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ebse_can.cli import _options
from ebse_can.cli._printing import Progress, print_json, print_table
from ebse_can.errors import InputError, missing_extra, suggest

if TYPE_CHECKING:
    from ebse_can.design.tune import Rows
    from ebse_can.network.model import Network

_MOST_SIMULATED_TICKS = 10_000


def _tolerance(text: str) -> tuple[str, float]:
    name, value = _options.pair(text)
    return name, _options.number(1e-30)(value)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_network(parser)
    add = parser.add_argument
    add(
        "--tolerance",
        metavar="STATE=VALUE",
        type=_tolerance,
        nargs="+",
        action="extend",
        default=[],
        help="the largest distance from the centralized estimate",
    )
    add("--out", metavar="NEW.toml", type=Path, help="write the tuned network file")
    add("--rule", choices=["paper", "budget"], help="(the file's)")
    add("--data", metavar="DATA", type=Path, help="a recording to measure the traffic on")
    add("--seconds", metavar="S", type=_options.positive, help="of each simulation (the file's)")
    _options.add_seed(parser)
    add("--loss", metavar="P", type=_options.number(0, 0.9), help="also choose the reset period")
    add("--curve", metavar="CURVE.csv", type=Path, help="write traffic against error")
    _options.add_json(parser)
    _options.add_recording(parser)


def run(arguments: argparse.Namespace) -> None:
    from contextlib import ExitStack

    from ebse_can.core.estimation import all_groups, state_bounds
    from ebse_can.design import tune
    from ebse_can.files.output import csv_header, csv_numbers, refuse_overlap, replacing
    from ebse_can.network.build import load_network

    with missing_extra("design"):
        from ebse_can.design.rewrite import rewritten

    # The network file may be tuned in place.
    refuse_overlap([arguments.data, arguments.dbc], [arguments.out, arguments.curve])
    refuse_overlap([arguments.network], [arguments.curve])
    network = load_network(arguments.network)
    longest_s = _MOST_SIMULATED_TICKS / network.rate_hz
    seconds = arguments.seconds or min(network.file.simulation.seconds, longest_s)
    rows = _rows(network, arguments, seconds)
    with ExitStack() as stack:
        paths = arguments.out, arguments.curve
        out, curve = (stack.enter_context(replacing(path)) if path else None for path in paths)
        with Progress() as progress:
            tuned = tune.to_tolerances(
                network, _wanted(network, arguments), arguments.rule, rows, progress
            )
            result: dict[str, Any] = {"rule": tuned.file.trigger.rule}
            if arguments.loss is not None:
                tuned, result["resets"] = tune.tune_reset(
                    tuned, arguments.loss, arguments.seed, seconds, progress
                )
            before, after = tune.measure(network, rows), tune.measure(tuned, rows)
            result |= {
                "thresholds": {group.name: group.threshold for group in all_groups(tuned)},
                "bound": state_bounds(tuned),
                "reset_period_s": tuned.file.reset.period_s,
                "ticks": after["ticks"],
                "frames_before": before["traffic"]["frames"],
                "frames": after["traffic"]["frames"],
                "curve": tune.traffic_curve(tuned, rows, progress),
            }
        if out:
            out.write(rewritten(arguments.network, tuned, arguments.out))
        if curve:
            keys = ["factor", "frames_per_tick", "bits_of_periodic"]
            curve.write(csv_header([*keys, *(f"rms_{name}" for name in network.state_names)]))
            for point in result["curve"]:
                values = [*(point[key] for key in keys), *point["rms_from_central"].values()]
                curve.write(csv_numbers(values))
    print_json(result) if arguments.json else _print(result, dict(arguments.tolerance))
    sys.stdout.flush()
    written = [f"Wrote {path}." for path in paths if path]
    if not arguments.out:
        written.append("The network file is unchanged. Give --out to write the tuned one.")
    print(" ".join(written), file=sys.stderr)


def _wanted(network: "Network", arguments: argparse.Namespace) -> dict[str, float]:
    for name, _ in arguments.tolerance:
        if name not in network.state_names:
            cure = suggest(name, network.state_names)
            raise InputError(f"--tolerance: {network.source} has no state {name!r}. {cure}")
    wanted = network.file.trigger.tolerance | dict(arguments.tolerance)
    if not wanted and (arguments.rule or (arguments.loss is None and not arguments.curve)):
        raise InputError(
            f"There is nothing to tune for. Give --tolerance {network.state_names[0]}=VALUE, "
            "--loss or --curve."
        )
    return wanted


def _rows(network: "Network", arguments: argparse.Namespace, seconds: float) -> "Rows":
    from ebse_can.sim.offline import Quantizer, simulated_rows

    if arguments.data:
        recording = _options.recording_from(arguments.data, arguments)
        return lambda _: Quantizer(network).read(recording)
    simulation = network.file.simulation
    if not (simulation.process_noise or simulation.measurement_noise or simulation.disturbances):
        print(
            f"{network.source} has no noise in [simulation], so the tolerances will hold but the "
            "traffic is a guess. Give a recording with --data.",
            file=sys.stderr,
        )
    ticks = max(1, round(seconds * network.rate_hz))
    return lambda protocol: simulated_rows(protocol, arguments.seed, ticks)


def _print(result: dict[str, Any], asked: dict[str, float]) -> None:
    print(
        f"{result['frames']} data frames in {result['ticks']} ticks with the {result['rule']} "
        f"rule, against {result['frames_before']} before.\n"
    )
    if result["rule"] == "paper":
        print_table(
            ["group", "threshold"], ([k, f"{v:g}"] for k, v in result["thresholds"].items())
        )
        print()
    rows = ([name, asked.get(name), bound] for name, bound in result["bound"].items())
    print_table(["state", "asked", "guaranteed"], rows)
    shown = next(iter(asked or result["bound"]))
    print(f"\nTraffic against error in {shown}, with all tolerances scaled:")
    print_table(
        ["factor", "frames/tick", "bits of periodic", "bound", "RMS distance"],
        (
            [
                f"{p['factor']:g}",
                p["frames_per_tick"],
                f"{p['bits_of_periodic']:.1%}",
                p["bound"][shown],
                p["rms_from_central"][shown],
            ]
            for p in result["curve"]
        ),
    )
    if "resets" in result:
        print(
            f"\nReset every {result['reset_period_s']:g} s. The error is the RMS distance from the "
            "centralized estimate at that loss,\nas a multiple of a lossless run's."
        )
        print_table(
            ["period (s)", "error", "bits of periodic"],
            (
                [f"{r['period_s']:g}", r["error_of_lossless"], f"{r['bits_of_periodic']:.1%}"]
                for r in result["resets"]
            ),
        )
