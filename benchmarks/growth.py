"""Time and memory per agent, in virtual time, as the network and the run grow.

Time is set beside the multiplications of a tick, and the frames that an agent must take in. Memory
is set beside the numbers that its history must hold for as long as a reset takes.
"""

import multiprocessing
import time
import tracemalloc

from benchmarks.common import memory_mb, synthetic, table
from ebse_can.core.protocol import Protocol
from ebse_can.files.tables import validate
from ebse_can.network.build import build
from ebse_can.network.schema import NetworkFile
from ebse_can.sim.world import World


def _protocol(states: int, agents: int) -> Protocol:
    return Protocol(build(validate(NetworkFile, synthetic(states, agents), "chain"), "chain"))


def _measure(states: int, agents: int) -> list[float]:
    protocol, ticks = _protocol(states, agents), 1200
    world = World(protocol)
    world.run(1 / 60)
    started_s = time.process_time()
    world.run(ticks / 60)
    tick_us = (time.process_time() - started_s) / ticks / agents * 1e6
    frames = world.finish()["traffic"]["frames"] / ticks

    tracemalloc.start()
    world = World(protocol)
    world.run(ticks / 120)
    world.recorder.flush()
    kilobytes = tracemalloc.get_traced_memory()[0] / agents / 1e3
    tracemalloc.stop()

    numbers = protocol.schedule.history_ticks * 2 * (states + agents)
    return [frames, states * (states + 4 * agents), tick_us, numbers, kilobytes]


def _long_run() -> list[list[str]]:
    world, rows = World(_protocol(4, 2)), []
    for ticks in (50_000, 250_000, 1_000_000):
        world.run(ticks / 60)
        rows.append([f"{ticks:,}", f"{memory_mb():.2f}"])
    return rows


def run(seconds: float | None) -> None:
    rows, first = [], None
    for states, agents in ((8, 6), (8, 32), (80, 6), (80, 32)):
        figures = _measure(states, agents)
        first = first or figures
        cells = [
            f"{now:,.{1 if now < 10 else 0}f} (×{now / then:.1f})"
            for now, then in zip(figures, first, strict=True)
        ]
        rows.append([states, agents, *cells])
    titles = "frames a tick", "multiplications", "µs per agent and tick", "numbers in history"
    table(["states", "agents", *titles, "kB per agent"], rows)

    with multiprocessing.get_context("spawn").Pool(1) as fresh:
        table(["ticks of two agents", "resident MB"], fresh.apply(_long_run))
