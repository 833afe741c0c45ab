"""How long the lines take to get the guarantee back, and how full housekeeping makes the bus."""

import random
import time
from typing import Any, NamedTuple

import numpy as np

from benchmarks.common import table
from benchmarks.line import line
from ebse_can.core.protocol import Protocol
from ebse_can.firmware.compiled import compile_followers
from ebse_can.network.model import Network
from ebse_can.sim.faults import Fault, Script
from ebse_can.sim.world import World

_AFTER_S = 6

Case = tuple[list[dict[str, Any]], float]
"""Faults, and when the last of them ends."""


def faults_of(network: Network, every_kind: bool = False, seed: int = 0) -> dict[str, Case]:
    names, chance = [agent.name for agent in network.agents], random.Random(seed)
    count, boot_s = len(names), max(1.0, len(names) / 8)

    def for_3_s(kind: str, agents: list[str] | None = None, **keys: float) -> Case:
        return [{"kind": kind, "agents": agents, "from_s": 1, "to_s": 4, **keys}], 4

    times_s = [boot_s, *(chance.uniform(0.05, boot_s) for _ in names[2:])]
    late = zip(chance.sample(names[1:], count - 1), times_s, strict=True)
    cases = {
        "boards boot apart": (
            [{"kind": "crash", "agents": [name], "to_s": to_s} for name, to_s in late],
            boot_s,
        ),
        "cable broken in the middle": for_3_s("partition", names[count // 2 :]),
        "bus down": for_3_s("link_down"),
        "95% other load": for_3_s("load", share=0.95),
        "master lost": for_3_s("crash", names[:1]),
        "a quarter lost": for_3_s("crash", chance.sample(names, max(1, count // 4))),
        "all but one lost": for_3_s("crash", [n for n in names if n != names[count // 2]]),
    }
    if every_kind:
        cases |= {
            "master stalls": for_3_s("stall", names[:1]),
            "sensors fail": for_3_s("sensor"),
            "20% loss": for_3_s("loss", probability=0.2),
            "frames 0.1 s late": for_3_s("reorder", delay_s=0.1),
        }
    return cases


def busiest_second(frames: list[tuple[int, int]]) -> float:
    """The share of it that these frames fill. Each is the time of its end, and its length in ns."""
    ends_ns, lengths_ns = np.array(frames).T
    before_ns = np.concatenate([[0], np.cumsum(lengths_ns)])
    return float(
        (before_ns[np.searchsorted(ends_ns, ends_ns + 10**9)] - before_ns[:-1]).max() / 1e9
    )


class Healing(NamedTuple):
    heal_s: float  # from the faults' end until all have the guarantee for good
    peak: float  # housekeeping's share of its busiest second
    frames: int  # all of the run's


def measure(protocol: Protocol, case: Case, seed: int = 0) -> Healing:
    (faults, end_s), blocks, frames = case, [], []

    def tap(time_ns: int, frame_id: int, _: bytes) -> None:
        if message := protocol.by_id.get(frame_id):
            frames.append((time_ns, message))

    script = Script(faults=[Fault(**each) for each in faults])
    world = World(
        protocol, seed, script, [blocks.append], tap, firmware=compile_followers(protocol)
    )
    world.run(end_s + _AFTER_S)
    world.finish()
    without = np.flatnonzero(~np.concatenate([block.guaranteed for block in blocks]).all(axis=1))
    healed_s = (without.max(initial=-1) + 1) / protocol.network.rate_hz
    housekeeping = [(t, protocol.cost_ns(message)) for t, message in frames if not message.is_data]
    return Healing(max(0.0, healed_s - end_s), busiest_second(housekeeping), len(frames))


def run(seconds: float | None) -> None:
    rows = []
    for count in (32, 64):
        protocol = line(count)
        for name, case in faults_of(protocol.network).items():
            began_s = time.process_time()
            heal_s, peak, _ = measure(protocol, case)
            took_s = time.process_time() - began_s
            rows.append([count, name, f"{heal_s:.1f} s", f"{peak:.0%}", f"{took_s:.0f} s"])
    table(["stations", "fault", "time to heal", "busiest second", "to simulate"], rows)
