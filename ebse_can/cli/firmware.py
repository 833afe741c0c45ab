"""Write the C library of a node for a microcontroller, with one agent's constants.

Compile the folder's .c files as C99. ebse.h is the manual, and ports/ has drivers to start from.
"""

import argparse
import sys
from pathlib import Path

from ebse_can.cli import _options
from ebse_can.cli._printing import print_json


def _folder(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("it is empty. Name a folder.")
    return Path(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_network(parser)
    parser.add_argument("--agent", metavar="NAME", required=True)
    parser.add_argument(
        "--out", metavar="DIR", type=_folder, required=True, help="it is made if need be"
    )
    parser.add_argument("--double", action="store_true", help="compute in double precision")
    _options.add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    from ebse_can.core.protocol import Protocol
    from ebse_can.errors import DesignError
    from ebse_can.firmware.library import Library
    from ebse_can.firmware.limits import why_double
    from ebse_can.network.build import load_network

    network = load_network(arguments.network)
    member, protocol = network.agent(arguments.agent), Protocol(network)
    protocol.require_fit()
    library = Library(protocol, member, arguments.double)
    if not arguments.double and (why := why_double(protocol)):
        raise DesignError(
            f"{network.source}: single precision will not do, as {why}. Give --double."
        )
    library.write(arguments.out)
    if member.rank not in network.followers:
        print(
            f"{network.source} does not say that {member.name} is firmware, so the Linux boards "
            "may wait for it to lead. Add firmware = true to that agent, on every board.",
            file=sys.stderr,
        )
    memory = library.memory()
    if arguments.json:
        sizes = {f"{name}_bytes": size for name, size in memory._asdict().items()}
        print_json({"agent": member.name, "double": arguments.double, **sizes})
    else:
        print(
            f"Wrote {member.name} to {arguments.out}. On a Cortex-M4F it needs about "
            f"{memory.flash / 1000:.1f} kB of flash, {memory.ram / 1000:.1f} kB of RAM, and "
            f"{memory.stack / 1000:.1f} kB of stack."
        )
