"""Rebuild the estimates from a bus log, with the real core.

A log that starts in mid-run gives estimates from its first reset or snapshot on.
"""

import argparse
import contextlib
import sys
from pathlib import Path

from ebse_can.cli import _options
from ebse_can.cli._printing import print_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_network(parser)
    source = parser.add_mutually_exclusive_group(required=True).add_argument
    source("log", metavar="LOG", type=Path, nargs="?", help=_options.LOG_HELP)
    source("--from", dest="named_log", metavar="LOG", type=Path, help="the same")
    parser.add_argument("--out", metavar="OUT.csv", type=Path, help="(standard output)")
    _options.add_log_options(parser)
    _options.add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    from ebse_can.cli._frames import network_frames
    from ebse_can.core.protocol import Protocol
    from ebse_can.files.output import refuse_overlap, replacing
    from ebse_can.network.build import load_network
    from ebse_can.results.tables import settled_writer
    from ebse_can.watch.replay import replay

    log, network = arguments.log or arguments.named_log, load_network(arguments.network)
    refuse_overlap([arguments.network, log], [arguments.out])
    with contextlib.ExitStack() as stack:
        write = None
        if arguments.out:
            write = settled_writer(network, stack.enter_context(replacing(arguments.out)))
        elif not arguments.json:
            write = settled_writer(network, sys.stdout)
        protocol = Protocol(network)
        frames = network_frames(log, arguments, protocol.dbc())
        summary = replay(protocol, frames, write or (lambda _: None), str(log))
    if arguments.json:
        print_json(summary)
    else:
        runs = ", ".join(f"{first} to {last}" for first, last in summary["runs"])
        print(f"Rebuilt ticks {runs} from {summary['frames']} frames.", file=sys.stderr)
