"""A number in a file, as a sensor or as an actuator."""

import logging
import os
import re
import time
from pathlib import Path
from typing import Annotated

from ebse_can.drivers.base import DriverError, Options, SensorOptions
from ebse_can.files.delimited import number, plain
from ebse_can.files.frozen import After
from ebse_can.files.text import decode_stream

_log = logging.getLogger(__name__)
_NUMBER = r"(?<![\w.])([+-]?(?:\d+(?:[.,]\d+)?|\.\d+)(?:[eE][+-]?\d+)?)"
_MOST_CHARACTERS = 65_536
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
    pattern: Annotated[str, After(_one_group)] = _NUMBER


class FileSensor:
    """The first number in the file, or the one that `pattern` finds."""

    def __init__(self, path: Path, pattern: str) -> None:
        self._path, self._pattern = path, re.compile(pattern, re.MULTILINE)

    def read(self) -> float:
        if not (text := self._text()):
            time.sleep(_REWRITE_S)  # its writer may be between emptying and filling it
            text = self._text()
        if not (found := self._pattern.search(text)):
            raise DriverError(f"{self._path} holds no number: {text!r:.40}.")
        return number(found[1])

    def _text(self) -> str:
        with decode_stream(self._path.open("rb")) as stream:
            return plain(stream.read(_MOST_CHARACTERS))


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
