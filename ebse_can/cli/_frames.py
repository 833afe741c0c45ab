"""Frames from whichever source the options name."""

import argparse
import math
import sys
import time
from collections.abc import Generator, Iterable, Iterator
from itertools import chain, islice, takewhile
from pathlib import Path
from typing import TYPE_CHECKING

from ebse_can.bus.channels import Channel
from ebse_can.bus.tap import Tap
from ebse_can.databases import Catalog, parse_dbc
from ebse_can.errors import InputError
from ebse_can.logs import STANDARD_INPUT, on_one_channel, read_log
from ebse_can.wire.frame import Frame

if TYPE_CHECKING:
    from ebse_can.network.schema import BusTable

_BATCH_FRAMES = 1000
_POLL_S = 0.1


def network_frames(path: Path, arguments: argparse.Namespace, dbc: str) -> Iterator[Frame]:
    """A log's frames on the one channel where the network with this DBC is."""
    catalog = parse_dbc(dbc, arguments.network)
    ids = set(catalog.ids.values())
    frames = read_log(path, arguments.log_channel, arguments.log_times, catalog.ids)
    return on_one_channel(frames, lambda f: not f.error and (f.id, f.extended) in ids, path)


def batches(
    arguments: argparse.Namespace, bus: "BusTable | None", schema: Catalog | str
) -> Generator[list[Frame], None, None]:
    """A live source gives what has come at least ten times a second, even if that is nothing.

    With a catalog, a log gives all its channels. With a network's DBC, it gives that network's.
    """
    seconds = arguments.seconds or math.inf
    if arguments.channel is not None:
        if arguments.log_channel or arguments.log_times:
            raise InputError("--log-channel and --log-times are for a log. Give it with --from.")
        rates = (round(bus.bitrate), round(bus.data_bitrate or 0)) if bus else ()
        with Tap(Channel(arguments.channel, arguments.interface, *rates)) as tap:
            end_s = time.monotonic() + seconds
            while (left_s := end_s - time.monotonic()) > 0:
                yield tap.poll(min(left_s, _POLL_S))
        return
    if arguments.log is None and sys.stdin.isatty():
        raise InputError("There is nothing to read. Give --channel can0 or --from LOG.")
    path = arguments.log or STANDARD_INPUT
    if isinstance(schema, str):
        frames = network_frames(path, arguments, schema)
    else:
        frames = read_log(path, arguments.log_channel, arguments.log_times, schema.ids)
    if first := next(frames, None):
        end_s = first.time_s + seconds
        rest = frames if math.isinf(seconds) else takewhile(lambda f: f.time_s < end_s, frames)
        # A pipe's frames are shown as they come.
        yield from _batched(chain([first], rest), _BATCH_FRAMES if path.is_file() else 1)


def _batched(frames: Iterable[Frame], size: int) -> Iterator[list[Frame]]:
    """The frames before a refusal are still given."""
    while True:
        batch: list[Frame] = []
        try:
            batch.extend(islice(frames, size))
        except InputError:
            yield batch
            raise
        if not batch:
            return
        yield batch
