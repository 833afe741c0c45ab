"""Options that several commands share."""

import argparse
import contextlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ebse_can.errors import InputError
from ebse_can.wire.addresses import parse_address

if TYPE_CHECKING:
    from ebse_can.recording import Recording

EXAMPLES = Path(__file__).parent.parent / "examples"
LOG_HELP = "a candump, ASC, TRC, BLF, MF4 or python-can CSV log; - is standard input"


def number(least: float, most: float = 1e12, above: bool = False) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not least <= value <= most or (above and value == least):
            limits = f"above {least:g}" if above else f"from {least:g}"
            limits += f" to {most:g}" if most < 1e12 else ""
            raise argparse.ArgumentTypeError(f"{text!r} will not do. Give a number {limits}.")
        return value

    return parse


def whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isascii() and text.isdigit()) or int(text) < least:
            raise argparse.ArgumentTypeError(
                f"{text!r} will not do. Give a whole number from {least}."
            )
        return int(text)

    return parse


positive = number(0, above=True)


def pair(text: str) -> tuple[str, str]:
    name, mark, value = text.partition("=")
    if not mark or not name.strip() or not value.strip():
        raise argparse.ArgumentTypeError(f"{text!r} will not do. Write it as NAME=VALUE.")
    return name.strip(), value.strip()


def network_path(text: str) -> Path:
    """A file, or else the name of a network that comes with the package."""
    example = EXAMPLES / f"{text}.toml"
    return (
        example
        if text.isidentifier() and not Path(text).is_file() and example.exists()
        else Path(text)
    )


def add_network(parser: argparse.ArgumentParser, default: str | None = None) -> None:
    parser.add_argument(
        "network",
        metavar="NET",
        type=network_path,
        nargs="?" if default else None,
        default=default,
        help="a network file, or an example's name, such as cube or two_tanks",
    )


def add_firmware(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--firmware",
        metavar="AGENT",
        nargs="+",
        action="extend",
        default=[],
        help="compile these agents, and run them in place of the Python ones",
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON alone on standard output")


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", metavar="N", type=whole(0), default=0, help="for the noise (0)")


def add_results(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="TRACE.csv", type=Path, help="write a row per tick")
    parser.add_argument("--log", metavar="BUS.log", type=Path, help="write every frame")
    add_report(parser)
    add_json(parser)


def add_report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--report", metavar="FILE.html", type=Path, help="write a page of plots")


def add_source(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--from",
        dest="log",
        metavar="LOG",
        type=Path,
        help=LOG_HELP,
    )
    source.add_argument("--channel", help="a live CAN link, or the path of a local bus")
    parser.add_argument("--interface", help="a python-can interface other than SocketCAN")
    add_log_options(parser)


def add_log_options(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument(
        "--log-channel", metavar="NAME", help="only this channel of the log, such as can0 or 1"
    )
    parser.add_argument(
        "--log-times",
        choices=["absolute", "relative"],
        help="relative: each stamp is the time since the one before, as from candump -td",
    )


def add_j1939_options(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument(
        "--j1939",
        action="store_true",
        help="match 29-bit IDs by PGN, though the DBC does not say so",
    )
    parser.add_argument(
        "--source-address",
        metavar="N",
        type=_address,
        action="append",
        default=[],
        help="only J1939 frames from this sender; it may be repeated",
    )


def _address(text: str) -> int:
    try:
        return parse_address(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def add_recording(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the recording")
    group.add_argument(
        "--column",
        metavar="NAME=COLUMN",
        type=pair,
        nargs="+",
        action="extend",
        default=[],
        help="the column, or MESSAGE.SIGNAL[@SOURCE], of an output or input",
    )
    group.add_argument(
        "--time-column", metavar="COLUMN", help="found by name if not given; '' for none"
    )
    group.add_argument("--time-unit", choices=["s", "ms", "us", "ns", "min", "h"])
    group.add_argument(
        "--dbc", metavar="FILE", type=Path, help="a DBC, KCD, SYM or ARXML file, for a bus log"
    )
    group.add_argument("--start", metavar="S", type=number(0), help="skip this many seconds")
    add_log_options(group)
    add_j1939_options(group)
    group.add_argument(
        "--keep-out-of-range", action="store_true", help="use values outside the DBC's range"
    )
    for option, value, parse, text in (
        ("--counter", "", str, "drop frames in which this rolling counter has not moved"),
        ("--checksum", "=KIND", _checksum, "drop frames in which it is wrong: xor, sum, ..."),
        ("--valid-when", "=VALUE", _flag, "with any other value, the samples are missing"),
    ):
        group.add_argument(
            option,
            metavar=f"MESSAGE.SIGNAL{value}",
            type=parse,
            action="append",
            default=[],
            help=text,
        )


def _literal(text: str) -> Any:
    """A number, true or false, or else the text itself."""
    with contextlib.suppress(ValueError):
        return int(text, 0)
    with contextlib.suppress(ValueError):
        if math.isfinite(value := float(text)):
            return value
    return {"true": True, "false": False}.get(text, text)


def _flag(text: str) -> tuple[str, list[Any]]:
    name, values = pair(text)
    return name, [_literal(value.strip()) for value in values.split(",")]


def _checksum(text: str) -> tuple[str, dict[str, Any]]:
    """MESSAGE.SIGNAL=KIND[,KEY=VALUE...], with colons between the items of a list."""
    name, rest = pair(text)
    kind, *more = rest.split(",")
    keys = {key: list(map(_literal, value.split(":"))) for key, value in map(pair, more)}
    return name, {"kind": kind} | {k: v[0] if len(v) == 1 else v for k, v in keys.items()}


def recording_from(path: Path, arguments: argparse.Namespace) -> "Recording":
    from ebse_can.recording import Recording

    return Recording(
        path,
        dict(arguments.column),
        arguments.time_column,
        arguments.time_unit,
        arguments.dbc,
        arguments.start,
        log_channel=arguments.log_channel,
        log_times=arguments.log_times,
        j1939=arguments.j1939,
        source_addresses=tuple(arguments.source_address),
        keep_out_of_range=arguments.keep_out_of_range,
        counters=tuple(arguments.counter),
        checksums=dict(arguments.checksum),
        valid_when=dict(arguments.valid_when),
    )
