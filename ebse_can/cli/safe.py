"""Put an agent's actuators at their safe values, and exit.

The systemd unit runs this after the daemon, which cannot do it itself if it was killed. It works
from the record that `ebse-can run` left, whatever has happened to the files since. It reads the
files if there is no record, or if they were changed and the daemon has stopped in order. A daemon
that still runs writes over the safe values on its next tick.
"""

import argparse
import sys
from pathlib import Path

from ebse_can.errors import EbseError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="AGENT.toml", type=Path)
    parser.add_argument("--from-files", action="store_true", help="ignore the daemon's record")


def run(arguments: argparse.Namespace) -> None:
    from ebse_can.daemon.safe_record import find_records

    records = [] if arguments.from_files else find_records(arguments.file)
    due = [record for record in records if not record.settled] or records[-1:]
    if all(record.settled and record.outdated for record in due):
        try:
            _from_files(arguments.file)
            return
        except EbseError as error:
            if not due:
                raise
            print(f"{error}\nUsing what the daemon last ran with.", file=sys.stderr)
    problems = []
    for record in due:
        problems += (failed := record.write_safe_values())
        if not failed and not record.in_use:
            record.settle()
    _require_none(problems)


def _from_files(path: Path) -> None:
    from ebse_can.daemon.devices import check_actuators
    from ebse_can.daemon.safe_state import safe_values, write_safe_values
    from ebse_can.daemon.settings import load_settings
    from ebse_can.drivers.base import Context

    settings = load_settings(path)
    context = Context(settings.network, settings.folder)
    problems = write_safe_values(safe_values(settings), context, settings.source)
    check_actuators(settings, ())  # only now, as one wrong name must not keep the others live
    _require_none(problems)


def _require_none(problems: list[str]) -> None:
    if problems:
        raise EbseError("\n".join(["Not every actuator is at its safe value.", *problems]))
