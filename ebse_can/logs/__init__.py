"""Bus logs: reading candump, ASC, TRC, BLF, MF4 and python-can's CSV, and writing candump."""

from ebse_can.logs.candump import candump_line, log_name
from ebse_can.logs.reader import LOG_SUFFIXES, STANDARD_INPUT, is_log, read_log
from ebse_can.logs.select import on_one_channel
from ebse_can.logs.times import Times

__all__ = [
    "LOG_SUFFIXES",
    "STANDARD_INPUT",
    "Times",
    "candump_line",
    "is_log",
    "log_name",
    "on_one_channel",
    "read_log",
]
