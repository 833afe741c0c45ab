"""A recording's own rate and units, for when no network file gives them."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path

import numpy as np

from ebse_can.databases import Measurement, load_database
from ebse_can.errors import InputError
from ebse_can.network.model import Array
from ebse_can.recording import Recording, read_rows
from ebse_can.recording.from_table import HEAD_LINES, TableParser, table_lines
from ebse_can.recording.header import find_header, split_line

_UNIT = re.compile(r"[(\[]([^()\[\]]*)[)\]]\s*$")
_MOST_ROWS = 200_000
_FIRST_PROBE_HZ, _LAST_PROBE_HZ, _PROBES_PER_PERIOD = 20.0, 200_000.0, 30
_FEW_CHANGES, _MANY_CHANGES, _MOST_PROBES = 200, 3000, 400_000
_NOMINAL, _MOST_SLIPS = 5e-3, 3  # how far a rate may be rounded: as a share, and in ticks
_MOST_UNCHANGED = 12  # samples in a row, between the nearest two changes of a signal


@dataclass(frozen=True)
class Survey:
    """`rate_hz` is that of the fastest output, or None if the recording does not tell.

    `recording` has its ticks between a log's frames, where their jitter moves none across a tick.
    """

    recording: Recording
    rate_hz: float | None
    units: list[str]


def survey(recording: Recording, outputs: Sequence[str], inputs: Sequence[str]) -> Survey:
    """Look at the recording before it is read. That reading gives the warnings."""
    names = [*outputs, *inputs]
    with _quietly():
        next(read_rows(recording, names, 1.0), None)  # the readers' own errors come first
        if recording.dbc is None:
            return _survey_table(recording, names, len(outputs))
        units = _signal_units(recording, recording.dbc, names)
        return Survey(*_probe_log(recording, names, len(outputs)), units)


def _signal_units(recording: Recording, dbc: Path, names: Sequence[str]) -> list[str]:
    catalog = load_database(dbc, recording.j1939)
    signals = [recording.columns.get(name, name) for name in names]
    found = [Measurement(catalog, each, recording.source_addresses) for each in signals]
    return [each.signal.unit or "" for each in found]


@contextmanager
def _quietly() -> Iterator[None]:
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(before)


def _survey_table(recording: Recording, names: Sequence[str], outputs: int) -> Survey:
    with table_lines(recording.path) as lines:
        head = list(islice(lines, HEAD_LINES))
        header = find_header(head, recording, names)
        below = head[header.line + 1 :]
        under = split_line(next((line for line in below if line.strip()), ""), header.separator)
        under += [""] * len(header.cells)
        units = [_unit(header.cells[i], under[i]) for i in header.columns]
        if header.time_column is None:
            return Survey(recording, None, units)
        rows = TableParser(recording, header).rows(chain(below, lines))
        table = np.array([row for _, row in islice(rows, _MOST_ROWS)])
    times_s = (table[:, -1] - table[0, -1]) * header.seconds_per_unit
    sampled = max((times_s[~np.isnan(column)] for column in table.T[:outputs]), key=len)
    if len(sampled) > len(times_s) / 2:  # the rest are missing samples, not other signals' rows
        sampled = times_s
    sampled = np.unique(sampled)
    if len(sampled) < 2:
        if len(times_s) > 1 and not times_s.any():
            raise InputError(
                f"{recording.path}: column {header.cells[header.time_column]!r}: the time never "
                "moves. Name the right one with --time-column, or give '' and --rate."
            )
        return Survey(recording, None, units)
    return Survey(recording, _tidy_rate(sampled, _usual(np.diff(sampled))), units)


def _unit(title: str, under: str) -> str:
    """From brackets in a column's title, or from a row of units under it."""
    if found := _UNIT.search(title) or _UNIT.search(under):
        return found[1].strip()
    is_text = re.fullmatch(r"[^\d\s+.,'#\u2212-].*", under := under.strip())
    return under if is_text and under.casefold() not in ("nan", "na", "n/a", "null", "none") else ""


def _usual(intervals: Array) -> float:
    """The mean of the intervals that are no pause. With coarse stamps, the median is far off."""
    return float(intervals[intervals < 1.75 * np.median(intervals)].mean())


def _tidy_rate(times_s: Array, period_s: float) -> float:
    """The roundest rate that keeps in step with these times about as well as the best one."""
    intervals = np.diff(times_s)
    steps = np.round(intervals / period_s)
    regular = steps <= _MOST_UNCHANGED  # the samples in a long pause cannot be counted
    if steps[regular].sum() < 1 or np.mean(np.abs(intervals / period_s - steps) > 0.3) > 0.1:
        return _roundest(1 / intervals[intervals < 2.5 * period_s].mean(), _NOMINAL, 3)
    counts, elapsed_s = (np.r_[0, each[regular].cumsum()] for each in (steps, intervals))
    period_s, first_s = np.polyfit(counts, elapsed_s, 1)
    wander = np.abs(elapsed_s - first_s - period_s * counts).max() / period_s
    rate_hz = _roundest(1 / period_s, min(_NOMINAL, (0.02 + 2 * wander) / counts[-1]), 12)
    if wander > 0.02:  # a loop that sleeps for a round time is always a little late
        return _roundest(rate_hz, min(_NOMINAL, _MOST_SLIPS / counts[-1]), 1)
    return rate_hz


def _roundest(rate_hz: float, tolerance: float, most_digits: int) -> float:
    for digits in range(1, most_digits + 1):
        for near in (float(f"{rate_hz:.{digits}g}"), 1 / float(f"{1 / rate_hz:.{digits}g}")):
            if abs(near / rate_hz - 1) <= tolerance:
                return float(f"{near:.12g}")
    return float(rate_hz)


def _probe_log(
    recording: Recording, names: Sequence[str], outputs: int
) -> tuple[Recording, float | None]:
    """Read the log much faster than it was sent, and see when its values change.

    So the rate is that of the very frames that the reader takes, whatever picks them.
    """
    probe_hz, from_s, enough = _FIRST_PROBE_HZ, recording.start_s or 0.0, _FEW_CHANGES
    finest_hz = _LAST_PROBE_HZ
    while True:
        origin = replace(recording, start_s=from_s)
        try:
            first, changes = _changes(origin, names, outputs, probe_hz, enough)
        except InputError:  # a pause before the signals may be too long only at this rate
            if probe_hz <= _FIRST_PROBE_HZ:
                raise
            probe_hz = finest_hz = probe_hz / 2
            continue
        busiest = _busiest(changes[:outputs])
        if len(busiest) < 3:
            return recording, None
        period = _common_step(np.diff(busiest))
        if period < _PROBES_PER_PERIOD and probe_hz < finest_hz:
            from_s += max(0, (first or 0) - 1) / probe_hz  # the signals may start late
            probe_hz = min(finest_hz, probe_hz * max(2, 1.5 * _PROBES_PER_PERIOD / period))
        elif enough < _MANY_CHANGES:
            enough = _MANY_CHANGES
        else:
            break
    if recording.start_s is None and first is not None:
        later = np.concatenate(changes) - first
        quiet = later[later > period / 5].min(initial=period)
        recording = replace(recording, start_s=from_s + float(first + quiet / 2) / probe_hz)
    return recording, _tidy_rate(busiest / probe_hz, period / probe_hz)


def _changes(
    recording: Recording, names: Sequence[str], outputs: int, probe_hz: float, enough: int
) -> tuple[int | None, list[Array]]:
    """The first probe that sees every signal, and the probes at which each one changed."""
    changes: list[list[int]] = [[] for _ in names]
    first, last = None, [float("nan")] * len(names)
    try:
        for probe, row in enumerate(islice(read_rows(recording, names, probe_hz), _MOST_PROBES)):
            if row == last:
                continue
            for seen, value, before in zip(changes, row, last, strict=True):
                if abs(value - before) > 0:  # to or from NaN is no change
                    seen.append(probe)
            if first is None and all(value == value for value in row):
                first = probe
            if max(map(len, changes[:outputs])) >= enough:
                break
            last = row
    except InputError:  # what came before it is enough, and the reading proper will report it
        if first is None:
            raise
    return first, [np.array(each, dtype=float) for each in changes]


def _busiest(changes: list[Array]) -> Array:
    """The changes of the signal with the most, and of those that share its frames."""
    most = max(changes, key=len)
    return np.unique(np.concatenate([c for c in changes if 2 * np.isin(c, most).sum() >= len(c)]))


def _common_step(intervals: Array) -> float:
    """The sampling period, when a sample that repeats the one before is not seen."""
    shortest = float(np.median(intervals[intervals < 1.5 * np.percentile(intervals, 20)]))
    near = intervals[intervals < 4.5 * shortest]
    for unchanged in range(1, _MOST_UNCHANGED + 1):
        steps = near * unchanged / shortest
        if np.percentile(np.abs(steps - steps.round()), 80) < 0.2:
            return shortest / unchanged
    return _usual(intervals)
