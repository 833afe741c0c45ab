"""CPU of the core alone: one simulated agent's wake-ups, played again with nothing around them.

    python benchmarks/core.py NET START_S

It runs under any release, and prints microseconds a tick. It starts at the wall-clock time given,
so that two of it can share a core, and with it the host's drift.
"""

import sys
import time
from typing import Any

from ebse_can.core.agent import Agent, Duty
from ebse_can.core.protocol import Protocol
from ebse_can.network.build import load_network
from ebse_can.sim.world import World

_TICKS, _REPEATS = 900, 12


def _recorded(protocol: Protocol) -> tuple[list[Any], list[Any]]:
    world, wakes, samples = World(protocol), [], []
    agent = world.boards[-1].agent
    wake, sample = agent.wake, agent.sample
    agent.wake = lambda now_ns, frames: wakes.append((now_ns, frames)) or wake(now_ns, frames)
    agent.sample = lambda values: samples.append(values) or sample(values)
    world.run(_TICKS / protocol.network.rate_hz)
    return wakes, samples


def main(path: str, start_s: str) -> None:
    wakes, samples = _recorded(Protocol(load_network(path)))
    protocol = Protocol(load_network(path))
    agents = [Agent(protocol, protocol.network.agents[-1], 0, 1) for _ in range(_REPEATS)]
    time.sleep(max(0.0, float(start_s) - time.time()))
    started_s = time.process_time()
    for agent in agents:
        values = iter(samples)
        for now_ns, frames in wakes:
            duty = agent.wake(now_ns, frames)
            if duty is Duty.SAMPLE:
                agent.sample(next(values))
            elif duty is Duty.CLOSE:
                agent.finish(agent.close())
            agent.transmit(lambda frame_id, data: True)
    print((time.process_time() - started_s) / _TICKS / _REPEATS * 1e6, agent.status)


if __name__ == "__main__":
    main(*sys.argv[1:])
