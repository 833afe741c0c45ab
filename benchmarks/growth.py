"""Time and memory per agent, in virtual time, as the network and the run grow.

The arithmetic is one tick's matrix products in plain numpy. An agent must also take in every frame,
and their number grows with the agents.
"""

import time
import timeit
import tracemalloc

import numpy as np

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
    net, world = protocol.network, World(protocol)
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

    x, u = np.ones(states), np.ones(agents)
    products_us = 100 * timeit.timeit(
        lambda: net.F @ (net.A @ x + net.B @ u + net.L @ (u - net.C @ x)), number=10_000
    )
    return [frames, states * (states + 4 * agents), products_us, tick_us, kilobytes]


def run(seconds: float | None) -> None:
    rows, first = [], None
    for states, agents in ((8, 6), (8, 32), (80, 6), (80, 32)):
        figures = _measure(states, agents)
        first = first or figures
        cells = [
            f"{now:,.1f} (×{now / then:.1f})" for now, then in zip(figures, first, strict=True)
        ]
        rows.append([states, agents, *cells])
    titles = "frames a tick", "multiplications", "those in numpy, µs", "µs per agent and tick"
    table(["states", "agents", *titles, "kB per agent"], rows)

    world, rows = World(_protocol(4, 2)), []
    for ticks in (50_000, 250_000, 1_000_000):
        world.run(ticks / 60)
        rows.append([f"{ticks:,}", f"{memory_mb():.2f}"])
    table(["ticks of two agents", "resident MB"], rows)
