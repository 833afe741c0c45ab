"""Stop control on all boards, through any one agent, until the next start.

All actuators go to their safe values on the same tick. This is no emergency stop: it needs the
daemons and the bus to work.
"""

import argparse

from ebse_can.cli import _options
from ebse_can.cli._printing import print_json
from ebse_can.cli.read import add_socket, socket_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_socket(parser)
    _options.add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    from ebse_can.client.setpoints import stop_control

    tick = stop_control(socket_path(arguments))
    print_json({"tick": tick}) if arguments.json else print(f"From tick {tick}: stop")
