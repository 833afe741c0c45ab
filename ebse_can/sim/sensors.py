"""Faults of simulated sensors."""

import math
import random

from ebse_can.core.estimation import Vector
from ebse_can.network.model import Network
from ebse_can.sim.board import Board
from ebse_can.sim.faults import OF_SENSORS, Fault

_SPIKE_PROBABILITY, _SPIKE_OF_RANGE = 0.05, 0.25


class SensorFaults:
    def __init__(self, network: Network, seed: int) -> None:
        self._outputs, self._rng = network.outputs, random.Random(f"sensors {seed}")
        self._struck: set[tuple[int, int]] = set()  # a fault and an output
        self._stuck_at: dict[tuple[int, int], float] = {}  # by the same

    def apply(
        self, values: Vector, board: Board, tick: int, faults: list[tuple[Fault, list[Board]]]
    ) -> None:
        """A spike strikes the first reading that is due, and then others at random."""
        due = [not tick % g.every for g in board.member.sensors for _ in g.channels]
        for fault, boards in faults:
            if fault.kind not in OF_SENSORS or board not in boards:
                continue
            for place, i in enumerate(board.member.outputs):
                output = self._outputs[i]
                if fault.outputs is not None and output.name not in fault.outputs:
                    continue
                if fault.kind == "sensor":
                    values[place] = math.nan
                elif fault.kind == "stuck":
                    values[place] = self._stuck_at.setdefault((id(fault), i), values[place])
                elif due[place] and self._strikes(fault, i):
                    span = (output.high - output.low) * output.resolution
                    inwards = (output.high + output.low) * output.resolution / 2 - values[place]
                    values[place] += fault.size or math.copysign(_SPIKE_OF_RANGE * span, inwards)

    def _strikes(self, fault: Fault, output: int) -> bool:
        first = (id(fault), output) not in self._struck
        self._struck.add((id(fault), output))
        probability = _SPIKE_PROBABILITY if fault.probability is None else fault.probability
        return self._rng.random() < probability or (first and probability > 0)
