"""Fit a model to a recording, and write a network file for it.

The file has a state-space model, its operating point, a Kalman observer, ranges, resolutions,
thresholds and agents to edit. The score is that of free simulation on the last fifth of the
recording, by a model fitted to the rest.
"""

import argparse
import contextlib
import math
from pathlib import Path
from typing import TYPE_CHECKING

from ebse_can.cli import _options
from ebse_can.cli._printing import Progress, print_json, print_table
from ebse_can.errors import missing_extra

if TYPE_CHECKING:
    from ebse_can.fit import Fitted


def _wrap(text: str) -> tuple[str, tuple[float, float]]:
    name, ends = _options.pair(text)
    with contextlib.suppress(ValueError):
        low, high = map(float, ends.split(":"))
        if 0 < high - low < math.inf:
            return name, (low, high)
    raise argparse.ArgumentTypeError(f"{text!r} will not do. Write it as heading=0:360.")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", metavar="DATA", type=Path, help="a CSV file, or a log with --dbc")
    add(
        "--outputs",
        metavar="NAME",
        nargs="+",
        action="extend",
        required=True,
        help="the columns or signals that sensors measure",
    )
    add(
        "--inputs",
        metavar="NAME",
        nargs="*",
        action="extend",
        default=[],
        help="those that drive the plant (none)",
    )
    add("--out", metavar="NET.toml", type=Path, help="write the network file")
    add("--order", metavar="N", type=_options.whole(1), help="the number of states (chosen)")
    add("--rate", metavar="HZ", type=_options.positive, help="ticks a second (the recording's)")
    add("--focus", choices=["simulation", "prediction"], help="the error to minimize (chosen)")
    add(
        "--wraps",
        metavar="NAME=LOW:HIGH",
        type=_wrap,
        nargs="+",
        action="extend",
        default=[],
        help="outputs on which those two readings are the same",
    )
    add("--allow-unstable", action="store_true", help="the plant is unstable without its loop")
    _options.add_report(parser)
    _options.add_json(parser)
    _options.add_recording(parser)


def run(arguments: argparse.Namespace) -> None:
    import sys
    from contextlib import ExitStack

    from ebse_can.files.output import refuse_overlap, replacing
    from ebse_can.fit import fit_network, read_samples

    paths = arguments.out, arguments.report
    refuse_overlap([arguments.data, arguments.dbc], paths)
    if arguments.report:
        with missing_extra("design"):
            from ebse_can.report.fit_page import render_fit_page
    recording = _options.recording_from(arguments.data, arguments)
    with ExitStack() as stack:
        out, report = (stack.enter_context(replacing(path)) if path else None for path in paths)
        samples = read_samples(recording, arguments.outputs, arguments.inputs, arguments.rate)
        with Progress() as progress:
            fitted = fit_network(
                samples,
                (arguments.out or arguments.data).stem,
                order=arguments.order,
                wraps=dict(arguments.wraps),
                focus=arguments.focus,
                allow_unstable=arguments.allow_unstable,
                progress=progress,
            )
        if out:
            out.write(fitted.text())
        if report:
            report.write(render_fit_page(fitted))
    for warning in fitted.warnings:
        print(f"warning: {arguments.data}: {warning}", file=sys.stderr)
    print_json(fitted.summary()) if arguments.json else _print(fitted, arguments.out)


def _print(fitted: "Fitted", out: Path | None) -> None:
    summary, network = fitted.summary(), fitted.network
    states = ", ".join(network.state_names[: summary["order"] - sum(fitted.dead_ticks)])
    for name, seconds in summary["dead_time_s"].items():
        states += f", and one for each tick of {name}'s dead time of {seconds:g} s"
    print(
        f"A model of order {summary['order']}, from {summary['rows']} rows at "
        f"{network.rate_hz:g} Hz, fitted for {fitted.focus}.\n"
        f"States: {states}\n\n"
        f"On the last {summary['held_out_rows']} rows, when fitted to the others:"
    )

    def percent(key: str, name: str) -> str | None:
        return None if summary[key][name] is None else f"{summary[key][name]:.1f}%"

    print_table(
        ["", "free simulation", "RMS error", "unit", "one tick ahead"],
        (
            [
                output.name,
                percent("fit_percent", output.name),
                summary["rms_error"][output.name],
                output.unit,
                percent("prediction_percent", output.name),
            ]
            for output in network.outputs
        ),
    )
    if not network.inputs:
        print("With no inputs, free simulation only decays. Judge the model one tick ahead.")
    print(f"\nWrote {out}" if out else "\nNothing was written. Keep the model with --out NET.toml.")
