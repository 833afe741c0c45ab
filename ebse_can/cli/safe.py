"""Put an agent's actuators at their safe values, and exit.

The systemd unit runs this after the daemon, which cannot do it itself if it was killed. A daemon
that still runs writes over them on its next tick.
"""

import argparse
import math
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="AGENT.toml", type=Path)


def run(arguments: argparse.Namespace) -> int:
    from ebse_can.daemon.devices import Actuators
    from ebse_can.daemon.settings import load_settings
    from ebse_can.drivers.base import Context

    settings = load_settings(arguments.file)
    context = Context(settings.network, settings.folder)
    actuators = Actuators(settings, context, {})
    try:
        return any(map(math.isnan, actuators.make_safe()))
    finally:
        actuators.close()
        context.close()
