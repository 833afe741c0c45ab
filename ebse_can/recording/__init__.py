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
    if recording.log_channel or recording.log_times or recording.source_addresses:
        raise InputError(
            f"{recording.path}: --log-channel, --log-times and --source-address are for a bus log. "
            "Give its DBC file with --dbc, or leave them out."
        )
    return table_rows(recording, names, rate_hz)
