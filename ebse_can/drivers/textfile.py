"""A number in a file, as a sensor or as an actuator."""

import contextlib
import logging
import math
import os
import re
import stat
import time
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator

from ebse_can.drivers.base import DriverError, Options, SensorOptions
from ebse_can.files.delimited import number, plain
from ebse_can.files.text import decode_stream

_log = logging.getLogger(__name__)
_NUMBER = r"[+-]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_WORD = r"[^\W\d][\w./()-]*"
_LABEL = rf"(?:{_WORD}(?: {_WORD}){{0,2}}[\"']? *[:=]\s*|{_WORD}[ \t]+)"
_UNIT = r"(?![xX][\da-fA-F])(?:[^\W\d]|[°%'])[\w°%/^*·.-]*"
_READING = re.compile(
    rf"[\"{{\[]*(?:{_LABEL})?\"?({_NUMBER})(?:[ \t]*{_UNIT}(?: {_UNIT})?)?[\"}}\];]*"
)
# "ERROR 5" has the form of a reading.
_TROUBLE = re.compile(
    r"(?<![a-z])(err|fail|fault|invalid|warn|time.?out|disconn|offline|unknown|unavail|exception"
    r"|(e|no|not|bad|nan|inf|code|status)(?![a-z]))",
    re.IGNORECASE,
)
_MOST_CHARACTERS, _LONGEST_READING = 65_536, 120
_REWRITE_S = 0.002
_LONGEST_LINE = 32  # of ours; sysfs gives its attributes a size of 4096


def _one_group(pattern: str) -> str:
    try:
        groups = re.compile(pattern).groups
    except re.error as error:
        raise ValueError(f"not a regular expression ({error}). Correct it.") from None
    if groups != 1:
        raise ValueError("it needs exactly one group. Put parentheses around the number.")
    return pattern


class FileSensorOptions(SensorOptions):
    path: str
    pattern: Annotated[str, AfterValidator(_one_group)] | None = None


class FileSensor:
    """The file's one number, or the one that `pattern` finds.

    With `max_age_s`, a file that has not been written for that long fails.
    """

    def __init__(self, path: Path, pattern: str | None, max_age_s: float | None = None) -> None:
        self._path, self._max_age_s = path, max_age_s
        self._pattern = re.compile(pattern, re.MULTILINE) if pattern else None
        self._modified_ns: int | None = None
        self._written_s = self._looked_s = -math.inf  # on the monotonic clock

    def read(self) -> float:
        if not (text := self._text()):
            time.sleep(_REWRITE_S)  # its writer may be between emptying and filling it
            text = self._text()
        found = self._find(text)
        with contextlib.suppress(ValueError):
            if found is not None:
                return number(found)
        cure = "If that is a good reading, give a pattern that finds its number."
        raise DriverError(f"{self._path} holds no number that is a reading: {text!r:.60}. {cure}")

    def _find(self, text: str) -> str | None:
        if self._pattern:
            return found[1] if (found := self._pattern.search(text)) else None
        found = _READING.fullmatch(text) if len(text) <= _LONGEST_READING else None
        return found[1] if found and not _TROUBLE.search(text.replace(found[1], " ", 1)) else None

    def _text(self) -> str:
        file = self._path.open("rb")
        with decode_stream(file) as stream:
            if self._max_age_s and (age_s := self._age_s(file.fileno())) > self._max_age_s:
                raise DriverError(
                    f"stale: {self._path} was last written {age_s:.3g} s ago. Check its writer, or "
                    "raise max_age_s."
                )
            return plain(stream.read(_MOST_CHARACTERS))

    def _age_s(self, descriptor: int) -> float:
        """NTP may step the wall clock, so that only dates a change within our last two looks."""
        status, now_s = os.fstat(descriptor), time.monotonic()
        if not stat.S_ISREG(status.st_mode) or not os.fstatvfs(descriptor).f_blocks:
            return 0.0  # a device, or a file of sysfs or the like, which is made as it is read
        if status.st_mtime_ns != self._modified_ns:
            by_wall_clock_s = now_s - max(0.0, time.time() - status.st_mtime)
            self._modified_ns, self._written_s = (
                status.st_mtime_ns,
                max(by_wall_clock_s, self._looked_s),
            )
        self._looked_s = now_s
        return now_s - self._written_s


class FileActuatorOptions(Options):
    path: str
    integer: bool = False


class FileActuator:
    """Writes the value as a line of text. `integer` rounds it, as most of sysfs requires."""

    def __init__(self, path: Path, integer: bool) -> None:
        self._path, self._integer = path, integer
        if not path.exists():
            _log.warning("%s does not exist, so the actuator creates it.", path)

    def write(self, value: float) -> float:
        written = round(value) if self._integer else value
        line = f"{written:.15g}\n".encode()
        descriptor = self._open()
        try:
            # The old line is covered and then cut, so that a reader never finds the file empty.
            size = os.fstat(descriptor).st_size
            os.write(descriptor, line.ljust(size if size <= _LONGEST_LINE else 0, b"\n"))
            if size > len(line):
                os.ftruncate(descriptor, len(line))
        finally:
            os.close(descriptor)
        return written

    def _open(self) -> int:
        """In /tmp and /dev/shm, protected_regular refuses O_CREAT on another user's file."""
        flags = os.O_WRONLY | os.O_NONBLOCK
        try:
            return os.open(self._path, flags)
        except FileNotFoundError:
            return os.open(self._path, flags | os.O_CREAT, 0o644)
