"""Reading a blocking sensor in a thread, so that it can never delay the tick."""

import contextlib
import math
import os
import threading
import time
from collections.abc import Callable

from ebse_can.drivers.base import DriverError, Sensor, Source, close_quietly, describe

_LEAD_NS = 1_500_000
_LEAD_OF_PERIOD = 0.1  # a slow sensor that ends late misses its turn
_RETRY_S = 0.1
_LEAST_HANG_NS = 3 * 10**9
_MOST_THREADS = 4  # a thread that hangs cannot be killed, only left behind


class ThreadedSource(Source):
    """Each read is timed to end just before its tick. A slower sensor's last value is held.

    `make` is called in the thread, as opening a device can hang too. A read that hangs is given
    up, and tried again in a new thread.
    """

    def __init__(self, make: Callable[[], Sensor], max_age_ns: int) -> None:
        self._make, self._max_age_ns = make, max_age_ns
        self._latest = math.nan, 0  # the value, and when it was read
        self._error: str | None = "not read yet"
        self._due_ns = self._period_ns = self._used_ns = 0
        self._began_ns: int | None = None
        self._threads: list[threading.Thread] = []
        self._closed = False
        self._start()

    def _start(self) -> None:
        self._wanted, self._began_ns = threading.Event(), None
        self._wanted.set()
        thread = threading.Thread(target=self._work, args=(self._wanted,), daemon=True)
        self._threads.append(thread)
        thread.start()

    def sample(self, tick: int, now_ns: int) -> float:
        value, read_ns = self._latest
        if self._period_ns and read_ns == self._used_ns and self._error is None:
            self._error = "no new reading since its last turn. Raise its sensors[].every."
        if self._error is None and now_ns - read_ns <= self._max_age_ns:
            self.problem, self._used_ns = None, read_ns
            return value
        self.problem = self._error or (
            f"stale: no reading for {self._max_age_ns / 1e9:g} s. "
            "If the sensor is just slow, raise its max_age_s."
        )
        began_ns = self._began_ns
        if began_ns and now_ns - began_ns > max(_LEAST_HANG_NS, 2 * self._max_age_ns):
            self._threads = [thread for thread in self._threads if thread.is_alive()]
            if len(self._threads) < _MOST_THREADS:
                self._start()
        return math.nan

    def read_once_in(self, period_ns: int) -> None:
        """For a slow sensor: one read for each sample, and no value that serves twice."""
        self._period_ns, self._max_age_ns = period_ns, max(self._max_age_ns, period_ns)

    def prepare(self, due_ns: int) -> None:
        if self._period_ns and abs(due_ns - self._due_ns) < self._period_ns // 2:
            return
        self._due_ns = due_ns
        self._wanted.set()

    def _work(self, wanted: threading.Event) -> None:
        sensor: Sensor | None = None
        took_ns = 0
        step_down()
        while wanted is self._wanted and wanted.wait() and not self._closed:
            wanted.clear()
            lead_ns = took_ns * 1.5 + _LEAD_NS + self._period_ns * _LEAD_OF_PERIOD
            time.sleep(max(0, self._due_ns - lead_ns - time.monotonic_ns()) / 1e9)
            self._began_ns = began_ns = time.monotonic_ns()
            value, error = math.nan, None
            try:
                sensor = sensor or self._make()
                if not math.isfinite(value := float(sensor.read())):
                    raise DriverError(f"it read {value}")
            except (Exception, SystemExit) as failure:  # it may be the user's code
                error = describe(failure)
            if wanted is not self._wanted:
                break  # this read was given up, and its value is of no known age
            ended_ns = time.monotonic_ns()
            self._latest, self._error, self._began_ns = (value, ended_ns), error, None
            took_ns = ended_ns - began_ns
            if error:
                time.sleep(_RETRY_S)
        close_quietly(sensor)

    def close(self) -> None:
        self._closed = True
        self._wanted.set()
        self._threads[-1].join(2 * _RETRY_S)


def step_down() -> None:
    """A thread started from a real-time tick must not be its equal, or it could hold it off."""
    with contextlib.suppress(OSError):
        if os.sched_getscheduler(0) == os.SCHED_FIFO:
            os.sched_setparam(0, os.sched_param(max(1, os.sched_getparam(0).sched_priority - 1)))
