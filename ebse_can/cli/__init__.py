"""The command line. It only parses and prints, and each command loads what it needs when run."""

import argparse
import gc
import logging
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

from ebse_can.bus.startup import without_asammdf
from ebse_can.errors import EbseError

__all__ = ["main"]

_COMMANDS = (
    "demo",
    "init",
    "fit",
    "check",
    "tune",
    "simulate",
    "estimate",
    "doctor",
    "run",
    "read",
    "set",
    "start",
    "stop",
    "safe",
    "monitor",
    "dump",
    "replay",
    "dbc",
    "describe",
    "firmware",
    "bus",
)
_INTERRUPTED = 130
_OBJECTS_PER_COLLECTION = 20_000  # we make hardly any cycles, and the default costs a tenth


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"ebse-can {version('ebse-can')}")
        parser.exit()


def _parser(names: Sequence[str] = _COMMANDS) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ebse-can",
        description="Event-based state estimation for Linux boards that share a CAN bus.",
        epilog="Exit status: 0 good, 1 the design or the run failed, 2 bad usage or input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in names:
        module = import_module(f"ebse_can.cli.{name}")
        text = module.__doc__ or ""
        command = commands.add_parser(
            name, help=text.partition("\n")[0], description=text, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(command=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run `ebse-can` with these arguments, and return its exit status."""
    words = sys.argv[1:] if argv is None else argv
    chosen = [name for name in words[:1] if name in _COMMANDS]
    arguments = _parser(chosen or _COMMANDS).parse_args(words)
    # Our matrices are small, and idle BLAS threads spin. This must come before numpy loads.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    log = logging.getLogger("ebse_can")
    log.handlers, log.propagate = [logging.StreamHandler()], False
    terminate = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with without_asammdf():
            status = int(arguments.command(arguments) or 0)
        sys.stdout.flush()
    except EbseError as error:
        print(f"error: {error}", file=sys.stderr)
        return error.exit_status
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:  # such as a full disk
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return _INTERRUPTED
    finally:
        signal.signal(signal.SIGTERM, terminate)
    return status
