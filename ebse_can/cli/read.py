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
    """A bare name is a systemd instance's, unless it is here, or is named like a socket."""
    path: str = arguments.socket
    of_instance = f"/run/ebse-can/{path}/estimate.sock"
    if "/" in path or os.path.exists(path):
        return path
    return path if path.endswith(".sock") and not os.path.exists(of_instance) else of_instance


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_socket(parser)
    parser.add_argument("--count", metavar="N", type=_options.whole(1), help="stop after N ticks")
    _options.add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    from ebse_can.client.estimates import EstimateReader, encode

    with EstimateReader(socket_path(arguments)) as estimates:
        for estimate in islice(estimates, arguments.count):
            if arguments.json:
                sys.stdout.write(encode(estimate).decode())
            else:
                shown = [*(estimate.state or {}).items(), *estimate.setpoints.items()]
                values = "  ".join(f"{name}={value:.6g}" for name, value in shown)
                left = (
                    "" if estimate.settling_s is None else f", {estimate.settling_s:.0f} s at most"
                )
                print(f"{estimate.tick}  {values}  [{estimate.status}{left}]")
            sys.stdout.flush()
