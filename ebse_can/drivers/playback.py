"""A recording as a sensor. Row k belongs to the network's tick k, on every board."""

import math
import re
from functools import partial
from itertools import chain, islice
from typing import Literal

from ebse_can.databases.encoder import find_signal
from ebse_can.drivers.base import Context, Options, Source
from ebse_can.drivers.signals import DatabaseOptions, measurement_of
from ebse_can.errors import InputError
from ebse_can.logs import Times
from ebse_can.recording import Recording, read_rows

_LOG_AHEAD_S = 2.0
_MOST_ROWS_A_TICK = 500  # an agent that joins late catches up over several ticks


class RecordingOptions(Options):
    path: str
    column: str | None = None
    time_column: str | None = None
    time_unit: Literal["s", "ms", "us", "ns", "min", "h"] | None = None
    start_s: float | None = None


class LogOptions(DatabaseOptions):
    path: str
    start_s: float = 0.0
    log_channel: str | int | None = None
    log_times: Times | None = None


def _with_keys(error: InputError) -> str:
    """The message, with the agent file's keys for the command line's options."""
    options = r"--(log-channel|log-times|source-address|j1939|keep-out-of-range)\b"
    return re.sub(options, lambda match: f"the key {match[1].replace('-', '_')}", str(error))


class PlaybackSource(Source):
    def __init__(self, recording: Recording, name: str, rate_hz: float) -> None:
        self._open = partial(read_rows, recording, [name], rate_hz)
        self._end = f"{recording.path} has ended."
        rows = self._open()
        # A bad file is refused at the start. A log takes a while to show all its senders.
        ahead = 2 + round(_LOG_AHEAD_S * rate_hz) if recording.dbc else 1
        try:
            self._rows = chain(list(islice(rows, ahead)), rows)
        except InputError as error:
            raise InputError(_with_keys(error)) from None
        self._tick, self._value = -1, math.nan

    def sample(self, tick: int, now_ns: int) -> float:
        try:
            if tick < self._tick:  # the network has started again
                self._rows, self._tick = chain(self._open()), -1
            for (value,) in islice(self._rows, min(tick - self._tick, _MOST_ROWS_A_TICK)):
                self._tick, self._value = self._tick + 1, value
        except InputError as error:
            self._end = _with_keys(error)
        if tick != self._tick:
            self.problem = self._end
            return math.nan
        self.problem = "this sample is missing." if math.isnan(self._value) else None
        return self._value


def table_source(options: RecordingOptions, context: Context, name: str) -> Source:
    recording = Recording(
        context.path(options.path),
        {name: options.column or name},
        options.time_column,
        options.time_unit,
        start_s=options.start_s,
        every=context.network.every,
    )
    return PlaybackSource(recording, name, context.network.rate_hz)


def log_source(options: LogOptions, context: Context, name: str) -> Source:
    message = measurement_of(options, context, name).message

    def in_full(signal: str) -> str:
        return f"{message.name}.{find_signal(message, signal).name}"

    checksum = options.checksum
    recording = Recording(
        context.path(options.path),
        {name: options.signal},
        dbc=context.path(options.dbc),
        start_s=options.start_s,
        log_channel=None if options.log_channel is None else str(options.log_channel),
        log_times=options.log_times,
        j1939=options.j1939,
        source_addresses=options.source_addresses,
        keep_out_of_range=options.keep_out_of_range,
        counters=(in_full(options.counter),) if options.counter else (),
        checksums={in_full(checksum.signal): checksum.model_dump(exclude_unset=True)}
        if checksum
        else {},
        valid_when={in_full(flag): values for flag, values in options.valid_when.items()},
        folder=context.folder,
        suggest_checks=False,
    )
    return PlaybackSource(recording, name, context.network.rate_hz)
