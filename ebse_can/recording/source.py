"""Where a recording is, and how its names and times map to the network's."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ebse_can.logs import Times

TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
LONGEST_GAP_TICKS = 1_000_000


@dataclass(frozen=True)
class Recording:
    """`columns` maps a network name to a column, or to a signal of `dbc`.

    `time_column` is found by its name unless given; "" means that a row is a tick.
    `start_s` puts tick 0 that long after the recording's first time.
    The fields after it are for bus logs, and do what the options of the same names do.
    """

    path: Path
    columns: Mapping[str, str] = field(default_factory=dict)
    time_column: str | None = None
    time_unit: str | None = None
    dbc: Path | None = None
    start_s: float | None = None
    log_channel: str | None = None
    log_times: Times | None = None
    j1939: bool = False
    source_addresses: tuple[int, ...] = ()
    keep_out_of_range: bool = False
    every: Mapping[str, int] = field(default_factory=dict)  # of the names that are read slowly
    counters: tuple[str, ...] = ()  # each is MESSAGE.SIGNAL, as are the keys of the next two
    checksums: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # kind, and so on
    valid_when: Mapping[str, list[float | str]] = field(default_factory=dict)
    folder: Path = Path()  # where a checksum function of the user's is
    suggest_checks: bool = True
