"""Tick lateness, CPU and memory of a cube agent, against a bare loop and the baseline daemon.

A board runs one daemon, but here six share the machine and wake at the same instant. So the one
that is measured has the bare loop's priority, and the five that stand for other boards a lower one.
The bare loop runs at the same time, a little off the rate so that it meets every phase of the tick.
"""

import contextlib
import os
import socket
import statistics
import sys
import time
import urllib.request
from typing import Any

from benchmarks.common import CONFIGS, EBSE, Bench, bench, memory_mb, table

CUBE, ARMS = CONFIGS / "cube.toml", [f"arm{i}" for i in range(1, 7)]
MEASURED, OTHERS = 40, 20


def _ours(here: Bench, ticks: int, network: str, watched: bool) -> list[dict[str, Any]]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    extras = ["--metrics-port", port, "--socket", here.folder / "s"] if watched else []
    path, until = CONFIGS / f"{network}.toml", ("--ticks", ticks)
    daemons = [here.daemon(path, ARMS[0], *until, "--priority", MEASURED, *extras)]
    daemons += [here.daemon(path, arm, *until, "--priority", OTHERS) for arm in ARMS[1:]]
    opener, reader, peak_mb = (
        urllib.request.build_opener(urllib.request.ProxyHandler({})),
        None,
        0.0,
    )
    while daemons[0].poll() is None:
        with contextlib.suppress(OSError, IndexError):
            peak_mb = memory_mb(daemons[0].pid, "VmHWM")
            if watched:
                opener.open(f"http://127.0.0.1:{port}/metrics").read()
                discard = ["sh", "-c", 'exec "$@" >/dev/null', "-"]
                reader = reader or here.spawn(*discard, *EBSE, "read", here.folder / "s")
        time.sleep(1)
    return [here.result(each) | {"memory_mb": peak_mb} for each in daemons]


def _baseline(here: Bench, ticks: int) -> list[dict[str, Any]]:
    start_s = time.monotonic() + 8
    daemons = [
        here.spawn(
            sys.executable, "-m", "benchmarks.baseline", CUBE, arm, here.channel,
            here.folder / "plant", start_s, ticks, OTHERS if rank else MEASURED,
        )
        for rank, arm in enumerate(ARMS)
    ]  # fmt: skip
    return [here.result(each) for each in daemons]


def run(seconds: float | None) -> None:
    ticks, rows, baseline_cpu = round(60 * (seconds or 60)), [], 1.0
    for name in ("baseline", "cube", "cube, cores busy", "cube, metrics and reader", "cube_budget"):
        with bench() as here:
            for _ in range((os.cpu_count() or 1) * ("busy" in name)):
                here.spawn(sys.executable, "-c", "while True: pass")
            delayed = ["sh", "-c", 'sleep 3; exec "$@"', "-", sys.executable]
            bare = here.spawn(*delayed, "-m", "benchmarks.sleeper", 60.1, ticks, MEASURED)
            if name == "baseline":
                agents = _baseline(here, ticks)
            else:
                agents = _ours(here, ticks, name.partition(",")[0], "metrics" in name)
            floor = here.result(bare)["lateness_us"]
        late, cpu = agents[0]["lateness_us"], statistics.median(a["cpu_share"] for a in agents)
        cpu = agents[0]["cpu_share"] if "metrics" in name else cpu
        baseline_cpu = cpu if name == "baseline" else baseline_cpu
        if not agents[0].get("real_time", True):
            print(f"{name}: SCHED_FIFO was refused, so this is at normal priority.")
        rows.append([
            name, late["p50"], late["p99"], floor["p99"], late["p99"] / floor["p99"],
            agents[0]["ticks_missed"], f"{cpu:.2%}", cpu / baseline_cpu, agents[0]["memory_mb"],
        ])  # fmt: skip
    titles = "run", "median µs", "p99 µs", "bare p99 µs", "p99 / bare", "missed"
    table([*titles, "CPU of a core", "CPU / baseline", "MB"], rows)
