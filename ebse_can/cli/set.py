"""Change set-points, through the agent that owns them.

It returns when every agent uses the new values. If one of them will not do, none is changed.
"""

import argparse
import math
import sys

from ebse_can.cli import _options
from ebse_can.cli._printing import print_json
from ebse_can.cli.read import add_socket, socket_path
from ebse_can.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_socket(parser)
    parser.add_argument("values", metavar="NAME=VALUE", type=_options.pair, nargs="+")
    _options.add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    from ebse_can.client.setpoints import request_change

    values: dict[str, float] = {}
    for name, text in arguments.values:
        if name in values:
            raise InputError(f"{name} is given twice. Give it once.")
        try:
            values[name] = float(text)
        except ValueError:
            values[name] = math.nan
        if not math.isfinite(values[name]):
            raise InputError(f"{name}={text}: that is not a number. Write it as 14 or 14.5.")
    change = request_change(socket_path(arguments), values)
    print_json(change._asdict()) if arguments.json else print(change)
    if change.warning:
        print(f"warning: {change.warning}", file=sys.stderr)
