"""Whether a fault may have left the estimate on a false speed of a shaft.

Readings that wrap are the same for speeds that are a whole turn a reading apart. An estimate that
is thrown onto such an *alias* stays there, so its distance from the centralized one never decays.
"""

import numpy as np

from ebse_can.core.estimation.history import History
from ebse_can.network.model import Array, Network


class AliasWatch:
    """A speed is `suspected` if its whole turns a reading are neither 0 nor what they were before
    the fault. So a fast shaft that keeps its speed through a fault is not."""

    def __init__(self, network: Network, history: History) -> None:
        self._history, self._joined = history, 0
        self._turns_a_reading = np.array(
            [
                (network.C[i] @ network.A - network.C[i]) * group.every / turn
                for agent in network.agents
                for group in agent.sensors
                for i in group.channels
                if (turn := network.outputs[i].turn)
            ]
        )
        self._before: Array | None = None
        self.suspected = False

    def on_joined(self, tick: int) -> None:
        self._joined = tick

    def on_fault(self) -> None:
        """The first since all was well."""
        self._before = None

    def review(self, tick: int) -> bool:
        """At each close from then on. It returns `suspected`."""
        if self._turns_a_reading.size:
            if self._before is None:  # the fault may have begun well before it was noticed
                self._before = self._whole_turns(max(self._history.oldest, self._joined))
            turns = self._whole_turns(tick)
            self.suspected = bool(((turns != self._before) & (turns != 0)).any())
        return self.suspected

    def _whole_turns(self, tick: int) -> Array:
        turns: Array = np.rint(self._turns_a_reading @ self._history.ticks[tick].estimate)
        return turns
