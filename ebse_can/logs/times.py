"""Stamps that give the time since the frame before, where others count from one moment."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Literal, TypeAlias

from ebse_can.wire.frame import Frame

Times: TypeAlias = Literal["absolute", "relative"]
RISES_TO_BE_SURE = 8  # gaps between frames hardly ever grow so often without once shrinking
_log = logging.getLogger(__name__)


def add_up(frames: Iterable[Frame]) -> Iterator[Frame]:
    elapsed_ns = 0  # whole, so that no error builds up
    for frame in frames:
        elapsed_ns += round(frame.time_s * 1e9)
        yield frame._replace(time_s=elapsed_ns / 1e9)


def guess_times(stamps: Sequence[float], padded: bool, path: Path) -> Times:
    """Tell `candump -td` from `-tz` by a log's first stamps, and say so where they leave doubt.

    A clock rises, but for a little reordering. Gaps fall as much as they rise, or stay the same.
    """
    steps = [b - a for a, b in pairwise(stamps[1:])]
    # Two frames read the same either way. Without candump's padding, it takes more to convince.
    if len(steps) < (1 if padded else 3):
        return "absolute"
    rises = [step for step in steps if step > 0]
    fall = -sum(step for step in steps if step < 0)
    if any(stamps) and fall >= sum(rises) / (4 if padded else 2):
        _log.warning(
            "%s: its stamps do not rise, so each is read as the time since the frame before "
            "(candump -td). If they count from the start (-tz), give --log-times absolute.",
            path,
        )
        return "relative"
    if padded and any(stamps) and len(rises) < RISES_TO_BE_SURE:
        _log.warning(
            "%s: its stamps cannot tell candump -tz from -td, and are read as the time since the "
            "start (-tz). If each is the time since the frame before, give --log-times relative.",
            path,
        )
    return "absolute"
