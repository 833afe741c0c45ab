"""Write a starter network file, and a file for each of its agents, to edit.

They run as they are, on a simulated plant. No existing file is replaced.
"""

import argparse
from pathlib import Path

from ebse_can.cli import _options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", metavar="FOLDER", type=Path, nargs="?", default=Path(), help="(.)"
    )
    parser.add_argument(
        "--network",
        metavar="NET",
        type=_options.network_path,
        default="starter",
        help="start from your own network file, or from an example",
    )
    parser.add_argument("--channel", default="can0", help="for the agent files (can0)")


def run(arguments: argparse.Namespace) -> None:
    from ebse_can.design.starter import write_starter

    for path in write_starter(arguments.folder, arguments.network, arguments.channel):
        print(f"Wrote {path}")
