"""The dearest tick of the core under each fault, against a quiet one.

Some agents' wake-ups are recorded in a simulation, and played again several times with nothing
around them. A tick's cost is the median of those, which takes the machine's noise out.
"""

import gc
import statistics
import time
from collections import Counter
from typing import Any

from benchmarks.common import table
from benchmarks.healing import faults_of
from benchmarks.line import line
from ebse_can.core.agent import Agent, Duty
from ebse_can.core.protocol import Protocol
from ebse_can.network.build import load_network
from ebse_can.sim.faults import Fault, Script
from ebse_can.sim.world import World

_REPEATS, _WATCHED, _QUIET_S, _AFTER_S = 5, 4, 3, 3.5


class Recording:
    """All that one agent process was given, and which of its frames the kernel took."""

    def __init__(self, agent: Agent, nonce: int) -> None:
        self.start = agent.member, agent.deadline_ns, nonce
        self.wakes: list[tuple[int, Any, bool]] = []
        self.samples: list[Any] = []
        self.taken: list[bool] = []
        wake, sample, transmit = agent.wake, agent.sample, agent.transmit

        def recorded_wake(now_ns: int, frames: Any) -> Duty:
            self.wakes.append((now_ns, list(frames), agent.link_up))
            return wake(now_ns, frames)

        def recorded_transmit(send: Any) -> None:
            transmit(lambda *frame: self.taken.append(send(*frame)) or self.taken[-1])

        agent.wake, agent.transmit = recorded_wake, recorded_transmit
        agent.sample = lambda values: self.samples.append(values) or sample(values)

    def play(self, protocol: Protocol) -> Counter[int]:
        """Processor time in ns, by the period in which it was spent."""
        agent, costs = Agent(protocol, *self.start), Counter[int]()
        samples, taken = iter(self.samples), iter(self.taken)
        for now_ns, frames, link_up in self.wakes:
            agent.link_up, began_ns = link_up, time.thread_time_ns()
            duty = agent.wake(now_ns, frames)
            if duty is Duty.SAMPLE:
                agent.sample(next(samples))
            elif duty is Duty.CLOSE:
                agent.finish(agent.close())
            agent.transmit(lambda *_: next(taken))
            spent_ns = time.thread_time_ns() - began_ns
            if agent.tick >= 0:
                costs[agent.tick] += spent_ns
        return costs


def record(make: Any, faults: list[dict[str, Any]], seconds: float) -> list[Recording]:
    """Of a few agents: the first, the last, and some between."""
    world, recordings = World(make(), 0, Script(faults=[Fault(**f) for f in faults])), []
    count, start = len(world.boards), world.start
    watched = {world.boards[(count - 1) * i // (_WATCHED - 1)] for i in range(_WATCHED)}

    def watch(board: Any) -> None:
        if board in watched and board.agent and "wake" not in vars(board.agent):
            recordings.append(Recording(board.agent, board.agent._connection.nonce))

    world.start = lambda board: start(board) or watch(board)
    for board in world.boards:
        watch(board)
    world.run(seconds)
    return recordings


def worst_ratio(protocol: Protocol, recordings: list[Recording], quiet: Recording) -> float:
    """Each play is held against a quiet one right before it, as the machine's speed drifts."""
    worst = 0.0
    gc.disable()  # a collection comes at the same tick in every play, but is not that tick's work
    for recording in recordings:
        plays = [
            (statistics.median(quiet.play(protocol).values()), recording.play(protocol))
            for _ in range(_REPEATS)
        ]
        for tick in plays[0][1]:
            worst = max(worst, statistics.median(play[tick] / unit for unit, play in plays))
        gc.collect()
    gc.enable()
    return worst


def run(seconds: float | None) -> None:
    networks = {
        "cube": lambda: Protocol(load_network("configs/cube.toml")),
        "cube_budget": lambda: Protocol(load_network("configs/cube_budget.toml")),
        "line32": lambda: line(32),
        "line64": lambda: line(64),
    }
    rows: dict[str, list[object]] = {"a quiet tick, µs": []}
    for make in networks.values():
        protocol, quiet = make(), record(make, [], _QUIET_S)[1]  # a codec that remembers nothing
        quiet_ns = statistics.median(quiet.play(protocol).values())
        rows["a quiet tick, µs"].append(f"{quiet_ns / 1e3:.0f}")
        for case, (faults, end_s) in faults_of(protocol.network, every_kind=True).items():
            ratio = worst_ratio(protocol, record(make, faults, end_s + _AFTER_S), quiet)
            rows.setdefault(case, []).append(f"{ratio:.1f}")
    table(["worst tick / quiet tick", *networks], [[case, *row] for case, row in rows.items()])
