"""The counters, checksums and validity flags of a log's messages."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from ebse_can.databases import Catalog, Measurement
from ebse_can.databases.checksums import ChecksumTable
from ebse_can.databases.integrity import Checks, under_key
from ebse_can.errors import InputError
from ebse_can.files.tables import validate
from ebse_can.recording.source import Recording

_log = logging.getLogger(__name__)


def apply_checks(recording: Recording, catalog: Catalog, read: Sequence[Measurement]) -> None:
    """Each option holds for every signal that is read from its message."""
    checks = {each.message.name: Checks(folder=recording.folder.absolute()) for each in read}

    def find(option: str, name: str) -> tuple[str, str]:
        with under_key(option):
            message, signal = catalog.signal(name)
            if message.name not in checks:
                raise InputError(
                    f"nothing is read from {message.name}. Name a signal of {' or '.join(checks)}."
                )
        return message.name, signal.name

    for name in recording.counters:
        message, signal = find("--counter", name)
        checks[message] = replace(checks[message], counter=signal)
    for name, keys in recording.checksums.items():
        message, signal = find("--checksum", name)
        table = validate(ChecksumTable, {**keys, "signal": signal}, "--checksum", name)
        checks[message] = replace(checks[message], checksum=table)
    for name, values in recording.valid_when.items():
        message, signal = find("--valid-when", name)
        flags = {**checks[message].valid_when, signal: values}
        checks[message] = replace(checks[message], valid_when=flags)
    for measurement in read:
        with under_key(str(catalog.path)):
            measurement.apply(checks[measurement.message.name])
    measured = [each.signal.name for each in read]
    for hint in dict.fromkeys(hint for each in read for hint in each.unused(measured)):
        if recording.suggest_checks:
            _log.warning("%s: %s If it is one, give %s.", catalog.path, hint.what, hint.as_option)


def dropped_frames(measurement: Measurement) -> str:
    dropped, name = measurement.check.dropped, measurement.message.name
    reasons = ", ".join(f"{count} for {why}" for why, count in dropped.items())
    if dropped.total() == 1:
        return f"1 frame of {name} was dropped, for {min(dropped)}."
    return f"{dropped.total()} frames of {name} were dropped: {reasons}."
