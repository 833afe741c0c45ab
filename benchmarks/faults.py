"""The protocol's figures under faults, in virtual time. They do not depend on the machine."""

from collections import defaultdict
from typing import Any

import numpy as np

from benchmarks.common import CONFIGS, table
from ebse_can.core.protocol import Protocol
from ebse_can.network.build import load_network, periodic
from ebse_can.sim.faults import Clocks, Fault, Script
from ebse_can.sim.world import World

SEEDS = range(20)


def _protocol(name: str) -> Protocol:
    return Protocol(load_network(CONFIGS / f"{name}.toml"))


def _lossy(
    protocol: Protocol, seed: int, loss: float, seconds: float
) -> tuple[float, float, float]:
    """The RMS state, the largest state, and the largest difference from 2 s after the loss."""
    blocks: list[Any] = []
    script = Script(faults=[Fault(kind="loss", probability=loss, to_s=seconds - 3)] if loss else [])
    world = World(protocol, seed, script, [blocks.append])
    world.run(seconds)
    world.finish()
    true, estimates = (
        np.concatenate([getattr(b, k) for b in blocks]) for k in ("true", "estimates")
    )
    return np.sqrt(np.mean(true**2)), np.abs(true).max(), np.ptp(estimates[-60:], axis=1).max()


def _loss_rows() -> list[list[object]]:
    rows: list[list[object]] = []
    for name in ("cube", "cube_budget", "batch_reactor"):
        protocol = _protocol(name)
        clean, *lossy = (
            np.array([_lossy(protocol, seed, loss, 30) for seed in SEEDS])
            for loss in (0, 0.05, 0.2)
        )
        for loss, runs in zip(("5%", "20%"), lossy, strict=True):
            rms, largest = (
                runs[:, 0].mean() / clean[:, 0].mean(),
                runs[:, 1].max() / clean[:, 1].max(),
            )
            rows.append([name, loss, f"{rms:.3f}", f"{largest:.2f}", runs[:, 2].max()])
    return rows


def _alignment_us(seed: int) -> np.ndarray:
    faults = [
        Fault(kind="crash", agents=["front_axle"], from_s=20),
        Fault(kind="wall_step", agents=["rear_axle", "dashboard"], from_s=40, step_s=3600),
    ]
    script = Script(clocks=Clocks(drift_ppm=100, stamp_noise_s=50e-6), faults=faults)
    world, starts = World(_protocol("rav4"), seed, script), defaultdict(list)
    world.on_sample = lambda board: starts[board.agent.tick].append(world.now_ns / 1000)
    world.run(120)
    return np.array([np.ptp(times) for times in starts.values()])


def _budget_rows() -> list[list[object]]:
    budget, every_tick = _protocol("cube_budget"), Protocol(periodic(_protocol("cube").network))
    shares, tilts = [], []
    for seed in SEEDS[:5]:
        worlds = World(budget, seed), World(every_tick, seed)
        for world in worlds:
            world.run(120)
        ours, theirs = (world.finish() for world in worlds)
        shares.append(ours["traffic"]["bits_of_periodic"])
        tilts.append(ours["rms_state"]["tilt"] / theirs["rms_state"]["tilt"])
    return [[f"{min(shares):.2%} to {max(shares):.2%}", f"{min(tilts):.2f} to {max(tilts):.2f}"]]


def run(seconds: float | None) -> None:
    titles = "RMS state / lossless", "largest state / lossless", "difference 2 s after"
    table(["network", "loss", *titles], _loss_rows())
    runs = [_alignment_us(seed) for seed in SEEDS]
    table(
        ["first to last agent's tick, µs: p99", "p99 of the worst seed", "largest"],
        [[np.percentile(runs, 99), np.percentile(runs, 99, axis=1).max(), np.max(runs)]],
    )
    table(["cube_budget: all bits, of periodic", "RMS tilt / periodic"], _budget_rows())
