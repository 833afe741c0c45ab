"""Options that several commands share."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ebse_can.recording import Recording

EXAMPLES = Path(__file__).parent.parent / "examples"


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
        help="a candump, ASC, BLF or TRC log; - is standard input",
    )
    source.add_argument("--channel", help="a live CAN link, or the path of a local bus")
    parser.add_argument("--interface", help="a python-can interface other than SocketCAN")


def add_recording(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the recording")
    group.add_argument(
        "--column",
        metavar="NAME=COLUMN",
        type=pair,
        nargs="+",
        action="extend",
        default=[],
        help="the column, or MESSAGE.SIGNAL, of an output or input",
    )
    group.add_argument(
        "--time-column", metavar="COLUMN", help="found by name if not given; '' for none"
    )
    group.add_argument("--time-unit", choices=["s", "ms", "us", "ns", "min", "h"])
    group.add_argument("--dbc", metavar="FILE", type=Path, help="the recording is a bus log")
    group.add_argument("--start", metavar="S", type=number(0), help="skip this many seconds")


def recording_from(path: Path, arguments: argparse.Namespace) -> "Recording":
    from ebse_can.recording import Recording

    return Recording(
        path,
        dict(arguments.column),
        arguments.time_column,
        arguments.time_unit,
        arguments.dbc,
        arguments.start,
    )
