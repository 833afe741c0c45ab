"""Print the estimates of a running agent, from its socket."""

import argparse
import os
import sys
from itertools import islice

from ebse_can.cli import _options


def add_socket(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "socket", metavar="SOCKET", help="its path, or the name of a systemd instance"
    )


def socket_path(arguments: argparse.Namespace) -> str:
    path: str = arguments.socket
    return path if "/" in path or os.path.exists(path) else f"/run/ebse-can/{path}/estimate.sock"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_socket(parser)
    parser.add_argument("--count", metavar="N", type=_options.whole(1), help="stop after N ticks")
    _options.add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    from ebse_can.stream import EstimateReader, encode

    with EstimateReader(socket_path(arguments)) as estimates:
        for estimate in islice(estimates, arguments.count):
            if arguments.json:
                sys.stdout.write(encode(estimate).decode())
            else:
                shown = [*(estimate.state or {}).items(), *estimate.setpoints.items()]
                values = "  ".join(f"{name}={value:.6g}" for name, value in shown)
                print(f"{estimate.tick}  {values}  [{estimate.status}]")
            sys.stdout.flush()
