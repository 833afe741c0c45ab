"""Print the gains, timing and IDs that the network file leads to, as JSON.

With the DBC file, this is what a node in another language needs.
"""

import argparse

from ebse_can.cli import _options
from ebse_can.cli._printing import print_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_network(parser)
    _options.add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    from ebse_can.core.protocol import Protocol
    from ebse_can.design.describe import describe
    from ebse_can.network.build import load_network

    print_json(describe(Protocol(load_network(arguments.network))))
