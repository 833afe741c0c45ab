"""The daemon as a process of its own: priority, signals and garbage collection."""

import asyncio
import contextlib
import gc
import logging
import os
import signal
import sys
from collections.abc import Callable
from typing import Any

import uvloop

from ebse_can.core.estimation import Tick
from ebse_can.daemon.log import logging_off_the_tick
from ebse_can.daemon.service import Hosting, Service
from ebse_can.daemon.settings import Settings

_log = logging.getLogger(__name__)
_SWITCH_INTERVAL_S = 0.0002  # how long a sensor's thread can keep the tick waiting


def set_priority(priority: int, thread: int = 0) -> bool:
    """Put a thread, by default this one, under SCHED_FIFO. False if that is refused."""
    try:
        os.sched_setscheduler(thread, os.SCHED_FIFO, os.sched_param(priority))
    except OSError:
        return False
    return True


def _go_real_time(priority: int) -> bool:
    """Other threads go just below the tick, or they could be preempted with the lock held."""
    with contextlib.suppress(OSError):
        for thread in os.listdir("/proc/self/task"):
            set_priority(max(1, priority - 1), int(thread))
    if set_priority(priority):
        return True
    _log.warning(
        "No real-time priority, so ticks may be late on a busy machine. The systemd unit grants "
        "it (LimitRTPRIO); priority = 0 does without."
    )
    return False


def run_process(
    settings: Settings, ticks: float, on_settled: Callable[[Tick], None] | None
) -> dict[str, Any]:
    """Run until SIGINT, SIGTERM, SIGHUP or the last tick, and return the summary."""
    real_time = False

    def on_ready() -> None:
        nonlocal real_time
        gc.freeze()  # a full collection of what the libraries loaded takes about a tick
        sys.setswitchinterval(_SWITCH_INTERVAL_S)
        real_time = bool(settings.file.priority) and _go_real_time(settings.file.priority)
        network = settings.network
        _log.info("Agent %s of %s is on %s.", settings.member.name, network.name, settings.channel)

    async def main() -> dict[str, Any]:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, service.stop)
        return await service.run() | {"real_time": real_time}

    with logging_off_the_tick(settings.member.name):
        service = Service(settings, Hosting(True, ticks, on_ready, on_settled), {}, {})
        return uvloop.run(main())
