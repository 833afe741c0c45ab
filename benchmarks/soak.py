"""The demo in real time, with a fault every 20 s: a kill, a freeze, or a burst of garbage."""

import random
import signal
import time
from collections import Counter
from typing import Any

import can
import numpy as np

from benchmarks.common import CONFIGS, memory_mb, table
from ebse_can.core.protocol import Protocol
from ebse_can.demo.session import Session
from ebse_can.network.build import load_network

_FAULT_EVERY_TICKS = 1200
_FREEZE_S = 0.3
_GARBAGE_FRAMES = 50


def _strike(session: Session, protocol: Protocol, kind: str, rng: random.Random) -> None:
    agent = rng.choice(session.agents[:-1])  # the last one runs throughout, to show its memory
    if kind == "kill":
        agent.kill()
        agent.restart()
    elif kind == "freeze":
        agent.process.send_signal(signal.SIGSTOP)
        time.sleep(_FREEZE_S)
        agent.process.send_signal(signal.SIGCONT)
    else:
        with can.Bus(session.channel, "ebse_local", ignore_config=True) as bus:
            for message in rng.choices(list(protocol.by_id.values()), k=_GARBAGE_FRAMES):
                data = rng.randbytes(rng.randrange(9))
                bus.send(can.Message(arbitration_id=message.id, data=data, is_extended_id=False))


def run(seconds: float | None) -> None:
    protocol, rng = Protocol(load_network(CONFIGS / "cube.toml")), random.Random(0)
    ticks, struck, memory = round(60 * (seconds or 600)), Counter(), []
    blocks: list[Any] = []
    with Session(protocol, ticks, 0, None, [blocks.append]) as session:
        while session.step():
            if (struck.total() + 1) * _FAULT_EVERY_TICKS <= session.tick < ticks - 300:
                memory.append(memory_mb(session.agents[-1].process.pid))
                kind = ("kill", "freeze", "garbage")[struck.total() % 3]
                _strike(session, protocol, kind, rng)
                struck[kind] += 1
        summary = session.finish()
    true, estimates = (
        np.concatenate([getattr(b, k) for b in blocks]) for k in ("true", "estimates")
    )
    tilt = np.abs(true[:, protocol.network.state_names.index("tilt")])
    apart = ~(np.ptp(estimates, axis=1).max(axis=1) < 1e-6)  # or someone has no estimate
    edges = np.flatnonzero(np.diff(np.concatenate([[0], apart, [0]])))
    survivor = list(summary["agents"].values())[-1]
    table(
        ["measure", "result"],
        [
            ["faults", ", ".join(f"{count} × {kind}" for kind, count in struck.items())],
            ["the cube ended in range", summary["in_range"]],
            ["tilt, rad: RMS and largest", f"{summary['rms_state']['tilt']:.3f}, {tilt.max():.3f}"],
            ["ticks at which all six agreed", f"{1 - apart.mean():.1%}"],
            ["longest stretch without that", f"{max(np.diff(edges)[::2], default=0) / 60:.2f} s"],
            ["estimates with the guarantee", f"{summary['guaranteed']:.1%}"],
            ["an agent that was never struck: ticks missed", survivor["ticks_missed"]],
            ["its lateness, µs", survivor["lateness_us"]],
            [
                "its memory, first and last, MB",
                [f"{each:.1f}" for each in memory[:1] + memory[-1:]],
            ],
        ],
    )
