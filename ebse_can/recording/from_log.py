"""Rows from the signals in a bus log."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from ebse_can.bus.databases import decode_or_none, find_signal, load_dbc
from ebse_can.bus.logs import read_log
from ebse_can.errors import InputError
from ebse_can.recording.source import LONGEST_GAP_TICKS, Recording

_STALE_INTERVALS = 5
_LEAST_STALE_S = 0.5
_REORDER_S = 1.0  # stamps in a log can be a little out of order


def log_rows(
    recording: Recording, dbc: Path, names: Sequence[str], rate_hz: float
) -> Iterator[list[float]]:
    """Each tick holds every signal's last value, until that is five of its intervals old.

    Unless `start_s` is given, tick 0 is when all the signals have been seen.
    """
    database = load_dbc(dbc)
    try:
        found = [find_signal(database, dbc, recording.columns.get(name, name)) for name in names]
    except InputError as error:
        raise InputError(f"{error} Map a name with --column NAME=MESSAGE.SIGNAL.") from None
    messages = {(m.frame_id, m.is_extended_frame): m for m, _ in found}
    values = [math.nan] * len(names)
    heard_s, stale_s = [math.nan] * len(names), [math.inf] * len(names)
    first_s: float | None = None
    start_s, tick, last_s = recording.start_s, 0, 0.0
    for frame in read_log(recording.path):
        first_s = frame.time_s if first_s is None else first_s
        time_s = round(frame.time_s - first_s, 6)
        if not -_REORDER_S < time_s - last_s < LONGEST_GAP_TICKS / rate_hz:
            raise InputError(
                f"{recording.path}: at {frame.time_s:.6f} the time jumps by "
                f"{time_s - last_s:.6g} s. Split the log there."
            )
        last_s = time_s
        while start_s is not None and (tick_s := start_s + tick / rate_hz) < time_s:
            yield [v if tick_s <= s else math.nan for v, s in zip(values, stale_s, strict=True)]
            tick += 1
        message = None if frame.error else messages.get((frame.id, frame.extended))
        if message and (signals := decode_or_none(message, frame.data)):
            for i, (owner, signal) in enumerate(found):
                if owner is message and signal.name in signals:
                    interval_s = time_s - heard_s[i] if heard_s[i] >= 0 else math.inf
                    stale_s[i] = time_s + max(_LEAST_STALE_S, _STALE_INTERVALS * interval_s)
                    values[i], heard_s[i] = float(signals[signal.name]), time_s
            if start_s is None and all(each >= 0 for each in heard_s):
                start_s = time_s
    for (message, signal), heard in zip(found, heard_s, strict=True):
        if math.isnan(heard):
            raise InputError(
                f"{recording.path}: no frame carries {message.name}.{signal.name} "
                f"(ID {message.frame_id:#x}). Check that the log and the DBC belong together."
            )
