"""Recordings, from CSV files or bus logs, streamed as one row of values per tick."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from ebse_can.errors import InputError, suggest
from ebse_can.logs import LOG_SUFFIXES, is_log
from ebse_can.recording.from_log import log_rows
from ebse_can.recording.from_table import table_rows
from ebse_can.recording.source import Recording

__all__ = ["Recording", "read_rows"]


def read_rows(recording: Recording, names: Sequence[str], rate_hz: float) -> Iterator[list[float]]:
    """The values of `names` at each tick. NaN is a missing sample."""
    for name in recording.columns:
        if name not in names:
            raise InputError(f"--column {name}: no such output or input. {suggest(name, names)}")
    if recording.dbc:
        return log_rows(recording, recording.dbc, names, rate_hz)
    if Path(recording.path.name.lower()).suffix in LOG_SUFFIXES[1:] or is_log(recording.path):
        raise InputError(f"{recording.path}: this is a bus log. Give its DBC file with --dbc.")
    for option, given in {
        "--log-channel": recording.log_channel,
        "--log-times": recording.log_times,
        "--source-address": recording.source_addresses,
        "--counter": recording.counters,
        "--checksum": recording.checksums,
        "--valid-when": recording.valid_when,
    }.items():
        if given:
            raise InputError(
                f"{recording.path}: {option} is for a bus log. Give its DBC file with --dbc, or "
                "leave the option out."
            )
    return table_rows(recording, names, rate_hz)
