"""Start control on all boards, through any one agent.

The network file must have safety.latch. A start is refused while the estimate is not trusted.
"""

import argparse

from ebse_can.cli import _options
from ebse_can.cli._printing import print_json
from ebse_can.cli.read import add_socket, socket_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_socket(parser)
    _options.add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    from ebse_can.client.setpoints import start_control

    tick = start_control(socket_path(arguments))
    print_json({"tick": tick}) if arguments.json else print(f"From tick {tick}: start")
