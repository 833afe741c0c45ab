"""Run the observer and the triggers on a recording.

Columns are found by output and input name. With no time column a row is a tick, and its inputs
act until the next. An empty cell is a missing sample.
"""

import argparse
from pathlib import Path

from ebse_can.cli import _options
from ebse_can.cli._printing import Progress


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_network(parser)
    parser.add_argument("data", metavar="DATA", type=Path, help="a CSV file, or a log with --dbc")
    parser.add_argument("--out", metavar="OUT.csv", type=Path, help="write a row per tick")
    parser.add_argument("--periodic", action="store_true", help="the centralized observer")
    _options.add_report(parser)
    _options.add_json(parser)
    _options.add_recording(parser)


def run(arguments: argparse.Namespace) -> int:
    from ebse_can.cli._results import Results
    from ebse_can.core.protocol import Protocol
    from ebse_can.network.build import load_network, periodic
    from ebse_can.results.innovations import InnovationWatch
    from ebse_can.results.tables import estimate_writer
    from ebse_can.sim.offline import Quantizer, estimate_rows

    network = load_network(arguments.network)
    if arguments.periodic:
        network = periodic(network)
    recording, quantizer = _options.recording_from(arguments.data, arguments), Quantizer(network)
    with Results(network, arguments, estimate_writer) as results:
        results.open()
        rows = quantizer.read(recording)
        with Progress() as progress:
            results.sinks.append(lambda block: progress("Ticks done", block.first_tick, None))
            watch = InnovationWatch(protocol := Protocol(network))
            summary = estimate_rows(protocol, rows, results.sinks, watch.add)
        summary["misfit_sensors"] = watch.summary()
        return results.finish(summary | quantizer.report(), f"The recording {arguments.data.name}")
