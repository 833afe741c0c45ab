"""A timerfd with absolute deadlines. The event loop's own timers are only good to a millisecond."""

import ctypes
import os
import time
from functools import partial

_TFD_TIMER_ABSTIME = 1

raw_ns = partial(time.clock_gettime_ns, time.CLOCK_MONOTONIC_RAW)
"""The clock that NTP does not slew. No timer can run on it."""


class Timer:
    """Through libc, as `os.timerfd_create` needs Python 3.13."""

    def __init__(self) -> None:
        # PyDLL keeps the interpreter's lock, so no other thread can get in and delay the tick.
        libc = ctypes.PyDLL(None, use_errno=True)
        self._settime = libc.timerfd_settime
        self._times = (ctypes.c_long * 4)()  # struct itimerspec: the interval, then the deadline
        self.descriptor: int = libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_CLOEXEC)
        if self.descriptor < 0:
            raise OSError(ctypes.get_errno(), "timerfd_create failed")

    def arm(self, monotonic_ns: int) -> None:
        """Arming also clears an expiry, so the descriptor never needs reading."""
        times = self._times
        times[2], times[3] = divmod(monotonic_ns, 1_000_000_000)
        self._settime(self.descriptor, _TFD_TIMER_ABSTIME, times, None)

    def close(self) -> None:
        os.close(self.descriptor)
