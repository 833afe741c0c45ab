"""Frames from whichever source the options name."""

import argparse
import math
import sys
import time
from collections.abc import Generator
from itertools import islice, takewhile
from typing import TYPE_CHECKING

from ebse_can.bus.channels import Channel
from ebse_can.bus.logs import STANDARD_INPUT, read_log
from ebse_can.bus.tap import Tap
from ebse_can.errors import InputError
from ebse_can.wire.frame import Frame

if TYPE_CHECKING:
    from ebse_can.network.schema import BusTable

_BATCH_FRAMES = 1000
_POLL_S = 0.1


def batches(
    arguments: argparse.Namespace, bus: "BusTable | None"
) -> Generator[list[Frame], None, None]:
    """A live source gives what has come at least ten times a second, even if that is nothing."""
    seconds = arguments.seconds or math.inf
    if arguments.channel is not None:
        rates = (round(bus.bitrate), round(bus.data_bitrate or 0)) if bus else ()
        with Tap(Channel(arguments.channel, arguments.interface, *rates)) as tap:
            end_s = time.monotonic() + seconds
            while (left_s := end_s - time.monotonic()) > 0:
                yield tap.poll(min(left_s, _POLL_S))
        return
    if arguments.log is None and sys.stdin.isatty():
        raise InputError("There is nothing to read. Give --channel can0 or --from LOG.")
    path = arguments.log or STANDARD_INPUT
    frames = read_log(path)
    size = _BATCH_FRAMES if path.is_file() else 1  # a pipe's frames are shown as they come
    if first := list(islice(frames, 1)):
        yield first
        end_s = first[0].time_s + seconds
        rest = frames if math.isinf(seconds) else takewhile(lambda f: f.time_s < end_s, frames)
        while batch := list(islice(rest, size)):
            yield batch
