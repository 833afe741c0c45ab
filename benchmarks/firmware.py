"""The C node: what it costs on a Cortex-M4F, and how mixed networks compare with Python's."""

import statistics
from collections import Counter
from collections.abc import Iterator
from typing import Any

from benchmarks import healing
from benchmarks.common import CONFIGS, spread, table
from benchmarks.cortex import COMPILER, Chip, Mirror, has_compiler
from benchmarks.line import line
from ebse_can.core.protocol import Protocol
from ebse_can.firmware.compiled import compile_followers
from ebse_can.firmware.library import Library
from ebse_can.network.build import load_network, with_firmware
from ebse_can.sim.faults import Fault, Script
from ebse_can.sim.world import World

_QUIET_S, _AFTER_S, _SEEDS = 5, 3, 5


def mixed(protocol: Protocol, names: list[str] | None = None) -> Protocol:
    """These agents are firmware, or else all but the first."""
    network = protocol.network
    return Protocol(with_firmware(network, names or [each.name for each in network.agents[1:]]))


def instructions(protocol: Protocol, chip: Chip, case: healing.Case) -> tuple[list[int], list[int]]:
    """Of the network's one follower: all calls of each tick, and of each that had no frame."""
    ((rank, compiled),), (faults, end_s) = compile_followers(protocol).items(), case
    script = Script(faults=[Fault(**each) for each in faults])
    world = World(protocol, script=script, firmware={rank: Mirror(compiled, chip).compiled})
    spent, with_frames, call = Counter[int](), set[int](), chip.call

    def counted(name: str, *arguments: int) -> int:
        before, result = chip.instructions, call(name, *arguments)
        spent[world.tick] += chip.instructions - before
        if name in ("ebse_receive", "ebse_sent"):
            with_frames.add(world.tick)
        return result

    chip.call = counted
    world.run(end_s + _AFTER_S)
    chip.call = call
    ticks = [tick for tick in spent if tick >= 0]
    return [spent[t] for t in ticks], [spent[t] for t in ticks if t not in with_frames]


def _on_the_chip(name: str, protocol: Protocol) -> list[Any]:
    member = protocol.network.agents[1]
    protocol = mixed(protocol, [member.name])
    chip = Chip(Library(protocol, member, double=False))
    every, quiet = instructions(protocol, chip, ([], _QUIET_S))
    stall = {"kind": "stall", "agents": [member.name], "from_s": 1, "to_s": 1.5}
    cases = healing.faults_of(protocol.network, every_kind=True) | {"it stalls": ([stall], 1.5)}
    worst, fault = max((max(instructions(protocol, chip, c)[0]), f) for f, c in cases.items())
    sizes = [f"{size / 1000:.1f} kB" for size in (chip.flash, chip.ram, chip.stack)]
    counts = statistics.median(quiet), statistics.mean(every), worst
    return [name, *sizes, *map(float, counts), fault]


def _healing() -> Iterator[list[Any]]:
    in_python = line(32)
    in_c = mixed(in_python)
    cases = [healing.faults_of(in_python.network, seed=seed) for seed in range(_SEEDS)]
    for fault in cases[0]:
        python, c = (
            [healing.measure(protocol, each[fault], seed) for seed, each in enumerate(cases)]
            for protocol in (in_python, in_c)
        )
        times = [spread([each.heal_s for each in runs], 1) for runs in (python, c)]
        yield [fault, *times, sum(each.frames for each in c) / sum(each.frames for each in python)]


def run(seconds: float | None) -> None:
    if has_compiler():
        networks = {
            "cube_budget": Protocol(load_network(CONFIGS / "cube_budget.toml")),
            "32 stations": line(32),
        }
        titles = "", "flash", "RAM", "stack", "a quiet tick", "the mean", "the worst", "its fault"
        table(titles, (_on_the_chip(*each) for each in networks.items()))
    else:
        print(f"{COMPILER} is absent, so the instructions are not counted.")
    table(["32 stations", "seconds in Python", "with 31 in C", "frames, C / Python"], _healing())
