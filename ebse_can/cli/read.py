"""Print the estimates of a running agent, from its socket."""

import argparse
import sys
from itertools import islice

from ebse_can.cli import _options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "socket", metavar="SOCKET", help="its path, or the name of a systemd instance"
    )
    parser.add_argument("--count", metavar="N", type=_options.whole(1), help="stop after N ticks")
    _options.add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    import os

    from ebse_can.stream import EstimateReader, encode

    path = arguments.socket
    if "/" not in path and not os.path.exists(path):
        path = f"/run/ebse-can/{path}/estimate.sock"
    with EstimateReader(path) as estimates:
        for estimate in islice(estimates, arguments.count):
            if arguments.json:
                sys.stdout.write(encode(estimate).decode())
            else:
                values = "  ".join(f"{k}={v:.6g}" for k, v in (estimate.state or {}).items())
                print(f"{estimate.tick}  {values}  [{estimate.status}]")
            sys.stdout.flush()
