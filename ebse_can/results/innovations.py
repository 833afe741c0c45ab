"""Naming the sensors whose innovations no longer fit their noise: the sign of a wrong model.

It goes by the frames alone, so an agent, a monitor and a report all see the same.
"""

import math
from collections import Counter, deque
from functools import cached_property

from ebse_can.core.estimation import Tick
from ebse_can.core.protocol import Expected, Protocol, assumed_noise, expect

_BLOCK_TICKS, _LEAST_BLOCKS, _MOST_BLOCKS = 120, 5, 20
_PASSING_SHARE = 0.2  # of the blocks, the largest are left out: a push is no wrong model
_EXPECTING_TICKS, _MOST_EXPECTING_WORK = 4000, 40_000  # ticks times agents
_LEAST_RATIO, _SIGMAS, _LEAST_SENDS = 1.3, 5.0, 3.0


class InnovationWatch:
    """Holds the innovations on the wire against those of a run in which the model is right."""

    def __init__(self, protocol: Protocol) -> None:
        self._protocol, self._rule = protocol, protocol.rule
        self._blocks: deque[dict[str, tuple[float, int]]] = deque(maxlen=_MOST_BLOCKS)
        self._block: dict[str, tuple[float, int]] = {}  # by group: squares, sends
        self._ticks = self._verdicts = 0
        self._misfit_verdicts: Counter[str] = Counter()
        self._peaks: dict[str, float] = {}
        self._expecting_ticks = min(
            _EXPECTING_TICKS, _MOST_EXPECTING_WORK // len(protocol.network.agents)
        )
        self.ratios: dict[str, float] = {}  # by group: the recent mean square over the expected
        self.misfits: dict[str, float] = {}  # those that are too large to be chance

    @cached_property
    def _expected(self) -> Expected:
        noise = assumed_noise(self._protocol.network, or_simulated=True)
        return expect(self._rule, noise, self._expecting_ticks)

    def prepare(self) -> Expected:
        """Do the slow part now, and not when it is first needed."""
        return self._expected

    def add(self, tick: Tick) -> None:
        for group, square in self._rule.surprises(tick) if tick.sensor_frames else ():
            squares, sends = self._block.get(group.name, (0.0, 0))
            self._block[group.name] = squares + square, sends + 1
        self._ticks += 1
        if not self._ticks % _BLOCK_TICKS:
            self._blocks.append(self._block)
            self._block = {}
            if len(self._blocks) >= _LEAST_BLOCKS:
                self._judge()

    def _judge(self) -> None:
        kept = len(self._blocks) - math.ceil(_PASSING_SHARE * len(self._blocks))
        ticks, expected = kept * _BLOCK_TICKS, self._expected
        self.ratios, self.misfits = {}, {}
        for name, usual_square in expected.squares.items():
            blocks = sorted(block.get(name, (0.0, 0)) for block in self._blocks)[:kept]
            squares, sends = (sum(column) for column in zip(*blocks, strict=True))
            # Count in sends of the usual size, so that chance is that of a count.
            usual_sends = expected.sends[name] + 1 / self._expecting_ticks
            size = usual_square / expected.sends[name] if usual_square else squares / max(sends, 1)
            seen, usual = squares / size if size else 0.0, usual_sends * ticks
            chance = _SIGMAS * math.sqrt(usual * (1 + ticks / self._expecting_ticks)) + _LEAST_SENDS
            self.ratios[name] = seen / usual
            if seen > max(_LEAST_RATIO * usual, usual + chance):
                self.misfits[name] = self.ratios[name]
                self._peaks[name] = max(self._peaks.get(name, 0.0), self.ratios[name])
        self._verdicts += 1
        self._misfit_verdicts.update(list(self.misfits))

    def summary(self) -> dict[str, dict[str, float]]:
        """By group that ever did not fit: for what share of the run, and its largest ratio."""
        return {
            name: {"share": count / self._verdicts, "ratio": self._peaks[name]}
            for name, count in self._misfit_verdicts.most_common()
        }
