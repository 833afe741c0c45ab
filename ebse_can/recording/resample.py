"""Putting rows that have times onto ticks."""

import logging
import math
import statistics
from collections.abc import Iterator
from itertools import chain, islice, pairwise

from ebse_can.errors import InputError
from ebse_can.recording.source import LONGEST_GAP_TICKS, Recording

_log = logging.getLogger(__name__)
_ROWS_FOR_RATE = 200
_ODD_INTERVAL_TICKS = 200
_GAP_INTERVALS = 1.5


def resample(
    rows: Iterator[tuple[int, list[float]]],
    recording: Recording,
    rate_hz: float,
    seconds_per_unit: float,
) -> Iterator[list[float]]:
    """A tick takes each column's nearest sample within half a tick.

    A tick with no row holds the row before, as for a slow sensor, unless it lies in a gap: a
    pause of over 1.5 usual intervals. There, samples are missing.
    """
    head = list(islice(rows, _ROWS_FOR_RATE))
    scale, origin = seconds_per_unit * rate_hz, head[0][1][-1]
    offset = (recording.start_s or 0) * rate_hz
    steps = [(b[-1] - a[-1]) * scale for (_, a), (_, b) in pairwise(head) if b[-1] > a[-1]]
    usual = max(1.0, statistics.median_low(steps)) if steps else 1.0
    if usual >= _ODD_INTERVAL_TICKS:
        _log.warning(
            "%s: rows are %.3g s apart, so each is held for %.0f ticks. Check --time-unit.",
            recording.path,
            usual / rate_hz,
            usual,
        )

    tick, last_at = round(-offset), -offset
    chosen: list[float] = []
    chosen_at = 0.0
    distances: list[float] | None = None
    for line, row in chain(head, rows):
        at = (row.pop() - origin) * scale - offset
        if not -1e-6 <= at - last_at <= LONGEST_GAP_TICKS:
            seconds = (at - last_at) / rate_hz
            raise InputError(
                f"{recording.path}: line {line}: the time jumps by {seconds:.6g} s. Sort the rows "
                "by time, check --time-unit, or split the file there."
            )
        if not chosen:
            chosen, chosen_at = row, at
        elif (nearest := math.floor(at + 0.5)) == tick:
            distances = distances or [abs(chosen_at - tick)] * len(row)
            for i, value in enumerate(row):
                if value == value and (abs(at - tick) <= distances[i] or math.isnan(chosen[i])):
                    chosen[i], distances[i] = value, abs(at - tick)
        else:
            # Jitter can put two rows two ticks apart without there being a gap.
            gap = at - last_at > _GAP_INTERVALS * usual
            for each in range(max(tick, 0), nearest):
                held = each == tick or not gap or each - last_at < usual - 0.5
                yield chosen.copy() if held else [math.nan] * len(row)
            tick, chosen, chosen_at, distances = nearest, row, at, None
        last_at = at
    if tick >= 0:
        yield chosen
