"""python-can's CSV logs, also after a spreadsheet has saved them."""

import base64
import csv
import re

from ebse_can.bus.logs.lines import LATEST_S, identifier
from ebse_can.files.delimited import fold, number, plain
from ebse_can.wire.frame import Frame

_COLUMNS = ("timestamp", "arbitration_id", "extended", "remote", "error", "dlc", "data")
MARK = re.compile("".join(f"(?=.*{name.replace('_', '.')})" for name in _COLUMNS), re.IGNORECASE)
_FLAGS = {"0": False, "1": True, "false": False, "true": True}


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
        if not abs(time_s) < LATEST_S or not all(flag.lower() in _FLAGS for flag in flags):
            raise ValueError(line)
        extended, remote, error = (_FLAGS[flag.lower()] for flag in flags)
        if len(data) > 64 or (len(data) < min(int(length), 8) and not (remote or error)):
            raise ValueError(line)
        if error:  # its ID is a class only if it came from SocketCAN, which the file does not say
            return Frame(time_s, 0, data, error=True)
        return Frame(time_s, identifier(name), data, extended, len(data) > 8, False, remote)
