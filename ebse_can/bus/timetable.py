"""Calls that any thread can plan, and one thread makes."""

import heapq
import itertools
import threading
import time
from collections.abc import Callable


class Timetable:
    """`wake` must make that thread call `run_due` soon. Times are on the monotonic clock."""

    def __init__(self, wake: Callable[[], object]) -> None:
        self._wake, self._lock, self._serial = wake, threading.Lock(), itertools.count()
        self._calls: list[tuple[int, int, Callable[[], None]]] = []

    def call_at(self, due_ns: int, call: Callable[[], None]) -> None:
        with self._lock:
            heapq.heappush(self._calls, (due_ns, next(self._serial), call))
        self._wake()

    def run_due(self) -> float | None:
        """Return the seconds until the next call, if there is one."""
        while self._calls:
            with self._lock:
                if (wait_ns := self._calls[0][0] - time.monotonic_ns()) > 0:
                    return wait_ns / 1e9
                *_, call = heapq.heappop(self._calls)
            call()
        return None
