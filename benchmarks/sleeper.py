"""A bare clock_nanosleep loop: the least lateness that this machine gives a Python process.

python -m benchmarks.sleeper RATE_HZ TICKS PRIORITY [A_TICKS_TIME_S]
"""

import contextlib
import ctypes
import json
import math
import os
import sys
import time

_TIMER_ABSTIME = 1


def main(rate_hz: float, ticks: int, priority: int, phase_s: float = 0.0) -> None:
    sleep, deadline = ctypes.CDLL(None).clock_nanosleep, (ctypes.c_long * 2)()
    with contextlib.suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(priority))
    periods = math.ceil((time.monotonic() + 0.1 - phase_s) * rate_hz)
    start_ns, lateness_us = round((phase_s + periods / rate_hz) * 1e9), []
    for tick in range(ticks):
        due_ns = start_ns + round(tick * 1e9 / rate_hz)
        deadline[0], deadline[1] = divmod(due_ns, 10**9)
        sleep(time.CLOCK_MONOTONIC, _TIMER_ABSTIME, deadline, None)
        lateness_us.append((time.monotonic_ns() - due_ns) / 1000)
    os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))  # or our exit delays the others
    ordered = sorted(lateness_us)
    figures = {"p50": ordered[ticks // 2], "p99": ordered[ticks * 99 // 100], "max": ordered[-1]}
    missed = sum(each > 1e6 / rate_hz for each in ordered)
    print(json.dumps({"lateness_us": figures, "ticks_missed": missed}))


if __name__ == "__main__":
    main(float(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]), *map(float, sys.argv[4:]))
