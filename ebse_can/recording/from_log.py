"""Rows from the signals in a bus log."""

import logging
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice
from pathlib import Path

from ebse_can.databases import Catalog, Measurement, load_database
from ebse_can.databases.validity import OUT_OF_RANGE
from ebse_can.errors import InputError
from ebse_can.logs import read_log
from ebse_can.recording.checks import apply_checks, dropped_frames
from ebse_can.recording.source import LONGEST_GAP_TICKS, Recording
from ebse_can.wire.frame import Frame

_log = logging.getLogger(__name__)
_STALE_INTERVALS = 5
_LEAST_STALE_S = 0.5
_REORDER_S = 1.0  # stamps in a log can be a little out of order
_FRAMES_TO_LIST_RIVALS = 20_000
_REMEMBERED_IDS = 4096


class _RivalError(Exception):
    """A signal has come from a second channel, or a second J1939 source."""


class _Column:
    """A signal's last value, which holds until it is five of its intervals old."""

    def __init__(self, measurement: Measurement) -> None:
        self.measurement = measurement
        self.value, self.heard_s, self.stale_s = math.nan, math.nan, math.inf
        self.channels: set[str] = set()
        self.sources: set[int | None] = set()  # those that have given a value
        self.counts: Counter[str | None] = Counter()  # by why they are missing
        self.beyond_placeholder = 0

    def add(self, frame: Frame, time_s: float) -> None:
        if (sample := self.measurement.take(frame)) is None:
            return
        self.channels.add(frame.channel)
        if not sample.missing:
            self.sources.add(sample.source)
        if len(self.channels) > 1 or len(self.sources) > 1:
            raise _RivalError
        if self.sources and sample.source not in self.sources:
            return  # on J1939, a node fills in "not available" for what it does not measure
        self.counts[sample.missing] += 1
        low, high = self.measurement.validity.stated
        self.beyond_placeholder += sample.value < low or sample.value > high
        interval_s = math.inf if math.isnan(self.heard_s) else time_s - self.heard_s
        self.stale_s = time_s + max(_LEAST_STALE_S, _STALE_INTERVALS * interval_s)
        self.value, self.heard_s = sample.value, time_s


def log_rows(
    recording: Recording, dbc: Path, names: Sequence[str], rate_hz: float
) -> Iterator[list[float]]:
    """Each tick holds every signal's last value.

    Unless `start_s` is given, tick 0 is when all the signals have been seen.
    """
    path, catalog = recording.path, load_database(dbc, recording.j1939)
    columns = [_Column(_measurement(recording, catalog, name)) for name in names]
    apply_checks(recording, catalog, [column.measurement for column in columns])
    hints: set[str] = set()

    @lru_cache(_REMEMBERED_IDS)
    def carried(frame_id: int, extended: bool) -> list[_Column]:
        if not hints and not catalog.message(frame_id, extended):
            hints.update(filter(None, [catalog.j1939_hint(frame_id, extended)]))
        return [column for column in columns if column.measurement.has_id(frame_id, extended)]

    first_s: float | None = None
    start_s, tick, last_s = recording.start_s, 0, 0.0
    frames = read_log(path, recording.log_channel, recording.log_times, catalog.ids)
    for frame in frames:
        first_s = frame.time_s if first_s is None else first_s
        time_s = round(frame.time_s - first_s, 6)
        if not -_REORDER_S < time_s - last_s < LONGEST_GAP_TICKS / rate_hz:
            raise InputError(
                f"{path}: at {frame.time_s:.6f} the time jumps by {time_s - last_s:.6g} s. Split "
                "the log there. If it joins several channels, choose one with --log-channel."
            )
        last_s = time_s
        while start_s is not None and (tick_s := start_s + tick / rate_hz) < time_s:
            yield [each.value if tick_s <= each.stale_s else math.nan for each in columns]
            tick += 1
        for column in carried(frame.id, frame.extended):
            try:
                column.add(frame, time_s)
            except _RivalError:
                raise _ambiguous(path, column, frames) from None
            if start_s is None and all(each.counts for each in columns):
                start_s = time_s
    for column in columns:
        _require_samples(recording, column, "".join(hints))
    _warn(recording, columns)
    if not tick:
        if start_s is not None and start_s > last_s:
            raise InputError(f"{path}: it ends after {last_s:g} s. Give an earlier --start.")
        if not last_s and any(column.counts.total() > 1 for column in columns):
            raise InputError(f"{path}: its frames have no times. Record with `candump -L`.")
        yield [column.value for column in columns]


def _measurement(recording: Recording, catalog: Catalog, name: str) -> Measurement:
    signal = recording.columns.get(name, name)
    try:
        return Measurement(
            catalog, signal, recording.source_addresses, not recording.keep_out_of_range
        )
    except InputError as error:
        cure = "" if "@" in signal else " Map a name with --column NAME=MESSAGE.SIGNAL."
        raise InputError(f"{error}{cure}") from None


def _ambiguous(path: Path, column: _Column, rest: Iterator[Frame]) -> InputError:
    name = column.measurement.name
    for frame in islice(rest, _FRAMES_TO_LIST_RIVALS if path.is_file() else 0):
        if sample := column.measurement.take(frame):
            column.channels.add(frame.channel)
            column.sources.update([] if sample.missing else [sample.source])
    if len(column.channels) > 1:
        return InputError(
            f"{path}: frames with the ID of {name} are on the channels "
            f"{', '.join(sorted(column.channels)[:64])}. Choose one with --log-channel."
        )
    sources = [f"0x{each:02X}" for each in sorted(s for s in column.sources if s is not None)]
    return InputError(
        f"{path}: {name} comes from the J1939 source addresses {', '.join(sources)}. Choose one "
        f"with --source-address {sources[0]}, or for this signal alone with {name}@{sources[0]}."
    )


def _require_samples(recording: Recording, column: _Column, hint: str) -> None:
    measurement, path = column.measurement, recording.path
    if not column.counts and measurement.check.dropped:
        raise InputError(
            f"{path}: {dropped_frames(measurement)} None is left. Check the options that name its "
            "counter and its checksum."
        )
    if not column.counts:
        where = f" on {recording.log_channel}" if recording.log_channel else ""
        if measurement.is_j1939 and measurement.sources:
            where += " from " + " or ".join(f"0x{s:02X}" for s in sorted(measurement.sources))
        raise InputError(
            f"{path}: no frame{where} carries {measurement.name} "
            f"(ID {measurement.message.frame_id:#x}). "
            + (hint or "Check that the log and the DBC belong together.")
        )


def _warn(recording: Recording, columns: list[_Column]) -> None:
    path = recording.path
    dropping = [column.measurement for column in columns if column.measurement.check.dropped]
    for text in dict.fromkeys(map(dropped_frames, dropping)):
        _log.warning("%s: %s", path, text)
    for column in columns:
        name, counts, signal = column.measurement.name, column.counts, column.measurement.signal
        stated = f"[{signal.minimum}|{signal.maximum}]"
        if reasons := [f"{count} {why}" for why, count in counts.items() if why]:
            cure = f" If the range {stated} is wrong, give --keep-out-of-range."
            _log.warning(
                "%s: %d of %d samples of %s are missing: %s.%s",
                path,
                counts.total() - counts[None],
                counts.total(),
                name,
                ", ".join(reasons),
                cure if counts[OUT_OF_RANGE] else "",
            )
        if column.beyond_placeholder and not recording.keep_out_of_range:
            _log.warning(
                "%s: %d samples of %s are outside %s, and are kept: that range does not fit the "
                "signal's scale, and is taken for a placeholder.",
                path,
                column.beyond_placeholder,
                name,
                stated,
            )
    if len({channel for column in columns for channel in column.channels}) > 1:
        places = ", ".join(f"{c.measurement.name} on {min(c.channels)}" for c in columns)
        _log.warning(
            "%s: the signals come from several channels: %s. If the database is of one bus, choose "
            "that with --log-channel.",
            path,
            places,
        )
