"""Serve a local bus on a Unix socket, for machines with no CAN.

Give its path, with a slash in it, as the channel of any other command. With --bitrate, frames
take their time on the wire, and the lowest ID goes first.
"""

import argparse
import contextlib
import os
from pathlib import Path

from ebse_can.cli import _options
from ebse_can.errors import InputError

_PRIORITY = 45  # it stands for the wire, which no agent can hold up


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", metavar="PATH", type=Path)
    add = parser.add_argument
    add("--bitrate", metavar="N", type=_options.number(1000, 1e6), help="in bit/s (unlimited)")
    add("--data-bitrate", metavar="N", type=_options.number(1000, 2e7), help="for CAN FD's data")


def run(arguments: argparse.Namespace) -> None:
    from ebse_can.bus.hub import run_hub
    from ebse_can.bus.unix import listening_socket

    if arguments.data_bitrate and not arguments.bitrate:
        raise InputError("--data-bitrate is only for a frame's data. Give --bitrate too.")
    with contextlib.suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(_PRIORITY))
    with contextlib.suppress(KeyboardInterrupt), listening_socket(arguments.path) as server:
        run_hub(server, arguments.bitrate, arguments.data_bitrate)
