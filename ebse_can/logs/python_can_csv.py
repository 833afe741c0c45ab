"""python-can's CSV logs, also after a spreadsheet has saved them."""

import base64
import csv
import math
import re

from ebse_can.files.delimited import fold, number, plain
from ebse_can.logs.lines import LATEST_S, LineError, identifier
from ebse_can.wire.frame import Frame

_COLUMNS = ("timestamp", "arbitration_id", "extended", "remote", "error", "dlc", "data")
MARK = re.compile("".join(f"(?=.*{name.replace('_', '.')})" for name in _COLUMNS), re.IGNORECASE)
_FLAGS = {"0": False, "1": True, "false": False, "true": True}


def _flag(cell: str) -> bool:
    if (known := _FLAGS.get(cell.lower())) is not None:
        return known
    if number(cell) not in (0, 1):
        raise ValueError(cell)
    return number(cell) == 1


class Parser:
    def __init__(self, header: str) -> None:
        self._separator = max(",;\t|", key=header.count)
        self._header = [fold(cell) for cell in self._split(header)]

    def _split(self, line: str) -> list[str]:
        try:
            return next(csv.reader([line], delimiter=self._separator, skipinitialspace=True), [])
        except csv.Error:
            raise ValueError(line) from None

    def parse(self, line: str) -> Frame | None:
        cells = [cell.strip() if cell.isascii() else plain(cell) for cell in self._split(line)]
        stamp, name, *flags, length, payload = (cells[self._header.index(c)] for c in _COLUMNS)
        if stamp[:1].isalpha() and fold(stamp) == "timestamp":
            return None
        time_s, data = number(stamp), base64.b64decode(payload, validate=True)
        extended, remote, error = map(_flag, flags)
        if abs(time_s) >= LATEST_S:
            raise LineError("has a time that is too large to be in seconds")
        if math.isnan(time_s) or len(data) > 64:
            raise ValueError(line)
        if len(data) < min(number(length), 8) and not (remote or error):
            raise ValueError(line)
        if error:  # its ID is a class only if it came from SocketCAN, which the file does not say
            return Frame(time_s, 0, data, error=True)
        return Frame(time_s, identifier(name), data, extended, len(data) > 8, False, remote)
