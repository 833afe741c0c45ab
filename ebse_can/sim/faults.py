"""Fault scripts: written by users in TOML, or drawn from a seed."""

import math
import random
from pathlib import Path
from typing import Annotated, Literal, Self, get_args

from pydantic import Field, model_validator

from ebse_can.errors import InputError, suggest
from ebse_can.files.tables import Table, read_toml, validate
from ebse_can.network.model import Network

FaultKind = Literal[
    "loss",
    "burst",
    "delay",
    "reorder",
    "duplicate",
    "garbage",
    "partition",
    "link_down",
    "bus_off",
    "full_queue",
    "crash",
    "stall",
    "sensor",
    "drift",
    "wall_step",
    "slew",
    "spike",
    "load",
    "stuck",
]
OF_SENSORS = "sensor", "spike", "stuck"
_Seconds = Annotated[float, Field(ge=0, le=1e9)]
_NEEDS = {
    "loss": ("probability",),
    "delay": ("delay_s",),
    "reorder": ("delay_s",),
    "duplicate": ("probability",),
    "garbage": ("per_second",),
    "partition": ("agents",),
    "drift": ("ppm", "agents"),
    "wall_step": ("step_s",),
    "slew": ("ppm",),
    "load": ("share",),
}


class Fault(Table):
    """In force from `from_s` to `to_s` of the plant's time, at `agents` (all, if not given)."""

    kind: FaultKind
    from_s: _Seconds = 0.0
    to_s: _Seconds | None = None
    agents: list[str] | None = None
    probability: Annotated[float, Field(ge=0, le=1)] | None = None
    frames: Literal["all", "measurements"] = "all"
    delay_s: _Seconds | None = None
    per_second: Annotated[float, Field(gt=0, le=10_000)] | None = None
    ppm: Annotated[float, Field(ge=-100_000, le=100_000)] | None = None
    outputs: list[str] | None = None
    size: float | None = None
    share: Annotated[float, Field(gt=0, le=1)] | None = None
    step_s: Annotated[float, Field(ge=-1e9, le=1e9)] | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        for key in _NEEDS.get(self.kind, ()):
            if getattr(self, key) is None:
                raise ValueError(f"a {self.kind} fault needs {key}. Add it.")
        if self.kind == "drift" and abs(self.ppm or 0) > 10_000:
            raise ValueError('no crystal is off by over 10000 ppm. For NTP, use kind = "slew".')
        if self.outputs is not None and self.kind not in OF_SENSORS:
            raise ValueError(f"a {self.kind} fault takes no outputs. Remove them.")
        if self.to_s is not None and self.to_s <= self.from_s:
            raise ValueError("to_s is not after from_s. Make it later, or leave it out.")
        return self


class Clocks(Table):
    """Each board's clock gets a random offset, and a random rate within ±`drift_ppm`."""

    drift_ppm: Annotated[float, Field(ge=0, le=10_000)] = 0.0
    stamp_noise_s: Annotated[float, Field(ge=0, le=1)] = 0.0


class Script(Table):
    clocks: Clocks | None = None
    faults: list[Fault] = []

    def with_loss(
        self, probability: float, frames: Literal["all", "measurements"] = "all"
    ) -> "Script":
        extra = [Fault(kind="loss", probability=probability, frames=frames)] if probability else []
        return Script(clocks=self.clocks, faults=self.faults + extra)


def load_script(path: Path, network: Network) -> Script:
    script = validate(Script, read_toml(path), path)
    names = [agent.name for agent in network.agents]
    for i, fault in enumerate(script.faults):
        for name in fault.agents or ():
            if name not in names:
                raise InputError(
                    f"{path}: faults[{i}].agents: no agent {name!r}. {suggest(name, names)}"
                )
        struck = [a for a in network.agents if fault.agents is None or a.name in fault.agents]
        outputs = [network.outputs[each].name for agent in struck for each in agent.outputs]
        for name in fault.outputs or ():
            if name not in outputs:
                raise InputError(
                    f"{path}: faults[{i}].outputs: its agents have no output {name!r}. "
                    f"{suggest(name, outputs)}"
                )
    return script


def random_script(network: Network, seed: int, until_s: float) -> Script:
    """Three to eight overlapping faults of any kind, and at times a sensor that lies.

    All are over by `until_s`.
    """
    rng, tick_s = random.Random(f"faults {seed}"), 1 / network.rate_hz
    names = [agent.name for agent in network.agents]
    faults = []
    for _ in range(rng.randint(3, 8)):
        kind: FaultKind = rng.choice([each for each in get_args(FaultKind) if each != "stuck"])
        from_s = rng.uniform(0, 0.9 * until_s)
        # From a tick to several timeouts, evenly on a log scale.
        length_s = tick_s * math.exp(rng.uniform(0, math.log(400)))
        most = len(names) if rng.random() < 0.2 else (len(names) + 1) // 2
        agents = rng.sample(names, rng.randint(1, most))
        outputs = [network.outputs[i].name for a in agents for i in network.agent(a).outputs]
        some = kind in ("sensor", "spike") and outputs and rng.random() < 0.5
        faults.append(
            Fault(
                kind=kind,
                from_s=from_s,
                to_s=min(from_s + length_s, until_s),
                agents=agents,
                outputs=[rng.choice(outputs)] if some else None,
                share=rng.uniform(0.05, 0.9),
                probability=rng.uniform(0.02, 0.5),
                delay_s=tick_s * rng.uniform(0.1, 6),
                per_second=min(rng.uniform(0.2, 4) / tick_s, 10_000),
                ppm=rng.uniform(-1, 1) * (80_000 if kind == "slew" else 200),
                step_s=rng.choice((-3600, -0.3, 0.02, 3600)),
            )
        )
    if rng.random() < 0.3:
        faults.append(lying_sensor(network, rng, until_s))
    return Script(clocks=Clocks(drift_ppm=100, stamp_noise_s=50e-6), faults=faults)


def lying_sensor(network: Network, rng: random.Random, until_s: float) -> Fault:
    """One group is stuck, or one of its outputs is far out of range."""
    agent = rng.choice([agent for agent in network.agents if agent.sensors])
    outputs = [network.outputs[i] for i in rng.choice(agent.sensors).channels]
    stuck, from_s = rng.random() < 0.5, rng.uniform(0, 0.7 * until_s)
    span = (outputs[0].high - outputs[0].low) * outputs[0].resolution
    return Fault(
        kind="stuck" if stuck else "spike",
        from_s=from_s,
        to_s=rng.uniform(from_s + 0.1 * until_s, until_s),
        agents=[agent.name],
        outputs=[output.name for output in (outputs if stuck else outputs[:1])],
        probability=1.0,
        size=rng.choice((-2, 2)) * span,
    )
