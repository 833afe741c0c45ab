"""The daemon's log: rate-limited, fit for the journal, and never in the tick's way."""

import contextlib
import logging
import logging.handlers
import os
import queue
import sys
import time
from collections.abc import Callable, Iterator

_BURST_LINES, _LINES_PER_SECOND = 30, 0.5
_JOURNAL_PRIORITY = {logging.INFO: 6, logging.WARNING: 4}


class RateLimit(logging.Filter):
    """A token bucket for each place that logs, so that one kind of news cannot drown another.

    The next line that passes says how many did not.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        super().__init__()
        self._clock = clock
        self._buckets: dict[tuple[str, int], tuple[float, float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        now_s, place = self._clock(), (record.pathname, record.lineno)
        tokens, last_s, skipped = self._buckets.get(place, (_BURST_LINES, now_s, 0))
        tokens = min(_BURST_LINES, tokens + (now_s - last_s) * _LINES_PER_SECOND)
        if tokens < 1:
            self._buckets[place] = tokens, now_s, skipped + 1
            return False
        if skipped:
            record.msg = f"{record.msg} ({skipped} such lines were skipped)"
        self._buckets[place] = tokens - 1, now_s, 0
        return True


class _JournalFormat(logging.Formatter):
    """The journal adds the time and the unit, and reads the priority from a prefix."""

    def format(self, record: logging.LogRecord) -> str:
        return f"<{_JOURNAL_PRIORITY.get(record.levelno, 3)}>{record.getMessage()}"


class _LossyQueueHandler(logging.handlers.QueueHandler):
    def enqueue(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(queue.Full):
            super().enqueue(record)


def _stderr_is_journal() -> bool:
    status = os.fstat(sys.stderr.fileno())
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"


@contextlib.contextmanager
def logging_off_the_tick(name: str) -> Iterator[None]:
    """A thread does the writing, as a full pipe or a slow terminal would block the tick."""
    records: queue.Queue[logging.LogRecord] = queue.Queue(4 * _BURST_LINES)
    writer = logging.StreamHandler()
    plain = logging.Formatter(f"%(asctime)s {name.replace('%', '%%')}: %(message)s", "%H:%M:%S")
    writer.setFormatter(_JournalFormat() if _stderr_is_journal() else plain)
    handler, listener = _LossyQueueHandler(records), logging.handlers.QueueListener(records, writer)
    handler.addFilter(RateLimit())
    root = logging.getLogger("ebse_can")
    root.setLevel(logging.INFO)
    before, root.handlers = root.handlers, [handler]
    listener.start()
    try:
        yield
    finally:
        root.handlers = before
        with contextlib.suppress(queue.Full):
            listener.stop()
