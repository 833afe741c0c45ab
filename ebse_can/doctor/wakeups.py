"""How late this board wakes a thread. The probes only sleep, so they hold up no daemon."""

import contextlib
import os
import threading
import time
from dataclasses import dataclass
from pathlib import Path

from ebse_can.doctor.findings import Finding, Verdict, duration, quantile

_PROBE_S = 1.0
_LONGEST_PAUSE_NS = 3_000_000
_GOVERNOR = Path("/sys/devices/system/cpu/cpu0/cpufreq/scaling_governor")


@dataclass(frozen=True)
class WakeUps:
    p99_ns: int
    worst_ns: int
    real_time: bool


def measure_wake_ups(period_ns: int, priority: int) -> WakeUps:
    """In a thread of its own, at this SCHED_FIFO priority if that is allowed. 0 is ordinary."""
    late: list[int] = []
    real_time = False

    def probe() -> None:
        nonlocal real_time
        if priority:
            with contextlib.suppress(OSError):
                os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(priority))
                real_time = True
        pause_ns, end_s = min(period_ns, _LONGEST_PAUSE_NS), time.monotonic() + _PROBE_S
        while not late or time.monotonic() < end_s:
            due_ns = time.monotonic_ns() + pause_ns
            time.sleep(pause_ns / 1e9)
            late.append(time.monotonic_ns() - due_ns)

    (thread := threading.Thread(target=probe, daemon=True)).start()
    thread.join()
    return WakeUps(quantile(late, 0.99), max(late), real_time)


def judge_wake_ups(wake_ups: WakeUps, priority: int) -> Finding:
    """Whether they are soon enough is the tick's finding."""
    text = f"late by {duration(wake_ups.p99_ns)} (p99), and {duration(wake_ups.worst_ns)} at worst"
    figures = {"p99_us": wake_ups.p99_ns / 1e3, "max_us": wake_ups.worst_ns / 1e3}
    if wake_ups.real_time:
        return Finding("wake-ups", Verdict.OK, f"{text}, at real-time priority", None, figures)
    cure = "The systemd unit grants it. To measure with it, run this as root."
    if not priority:
        cure = "Remove priority = 0 from the agent file, or any busy program can delay the tick."
    return Finding(
        "wake-ups", Verdict.WARNING, f"{text}, with no real-time priority", cure, figures
    )


def slow_governor() -> str | None:
    """The governor, if it is one that slows an idle processor down."""
    with contextlib.suppress(OSError):
        if (governor := _GOVERNOR.read_text().strip()) != "performance":
            return governor
    return None
