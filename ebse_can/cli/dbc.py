"""Write the network's DBC file."""

import argparse
import sys
from pathlib import Path

from ebse_can.cli import _options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_network(parser)
    parser.add_argument("--out", metavar="FILE.dbc", type=Path, help="(standard output)")


def run(arguments: argparse.Namespace) -> None:
    from ebse_can.core.protocol import Protocol
    from ebse_can.files.output import refuse_overlap, replacing
    from ebse_can.network.build import load_network
    from ebse_can.wire.dbc import DBC_ENCODING

    refuse_overlap([arguments.network], [arguments.out])
    text = Protocol(load_network(arguments.network)).dbc()
    if arguments.out is None:
        sys.stdout.buffer.write(text.encode(DBC_ENCODING))
        return
    with replacing(arguments.out, DBC_ENCODING) as stream:
        stream.write(text)
