"""Serve a local bus on a Unix socket, for machines with no CAN.

Give its path, with a slash in it, as the channel of any other command.
"""

import argparse
import contextlib
import os
from pathlib import Path

_PRIORITY = 45  # it stands for the wire, which no agent can hold up


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", metavar="PATH", type=Path)


def run(arguments: argparse.Namespace) -> None:
    from ebse_can.bus.local import listening_socket, run_hub

    with contextlib.suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(_PRIORITY))
    with contextlib.suppress(KeyboardInterrupt), listening_socket(arguments.path) as server:
        run_hub(server)
