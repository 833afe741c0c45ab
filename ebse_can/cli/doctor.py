"""Say whether this board, its interface and its drivers can hold the network's tick.

It takes a few seconds, and sends no frame. It reads the sensors and writes the actuators' safe
values, unless the agent is running. The exit status is 1 if a check fails.
"""

import argparse
import contextlib
import os
import sys
from dataclasses import asdict
from pathlib import Path

from ebse_can.cli import _options
from ebse_can.cli._printing import print_json
from ebse_can.errors import InputError

_INDENT = " " * 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="AGENT.toml", type=Path)
    add("--channel", help="in place of the file's: a CAN link, or the path of a local bus")
    add("--no-devices", action="store_true", help="touch no sensor and no actuator")
    _options.add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    from ebse_can.daemon.settings import load_settings
    from ebse_can.doctor import Verdict, examine
    from ebse_can.files.tables import read_toml

    if "model" in read_toml(arguments.file):
        raise InputError(
            f"{arguments.file} is a network file. Give an agent file; "
            f"`ebse-can init --network {arguments.file}` writes them."
        )
    overrides = {}
    if channel := arguments.channel:
        overrides["channel"] = os.path.abspath(channel) if "/" in channel else channel
    settings, findings = load_settings(arguments.file, overrides), []
    out = sys.stdout
    with contextlib.redirect_stdout(sys.stderr):  # a user's driver may print
        for finding in examine(settings, not arguments.no_devices):
            findings.append(finding)
            if not arguments.json:
                cure = f"\n{_INDENT}{finding.cure}" if finding.cure else ""
                verdict = finding.verdict.ljust(len(_INDENT))
                print(f"{verdict}{finding.check}: {finding.text}{cure}", file=out, flush=True)
    verdicts = [finding.verdict for finding in findings]
    ok, name, rate_hz = (
        Verdict.FAILED not in verdicts,
        settings.member.name,
        settings.network.rate_hz,
    )
    if arguments.json:
        print_json({"agent": name, "ok": ok, "findings": [asdict(each) for each in findings]})
    elif ok:
        doubts = ", as far as it was tried" if Verdict.SKIPPED in verdicts else ""
        doubts += ". See the warnings" if Verdict.WARNING in verdicts else ""
        print(f"\nThis board can run {name} at {rate_hz:g} Hz{doubts}.")
    else:
        print(f"\nThis board cannot run {name} at {rate_hz:g} Hz as it is.")
    return int(not ok)
