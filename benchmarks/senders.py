"""Simpler ways of sending, as rules that run in the product's own offline loop."""

from math import dist

import numpy as np

from ebse_can.core.estimation import Tick, Trigger
from ebse_can.core.estimation.rules.paper import PaperRule
from ebse_can.network.gains import kalman_gain
from ebse_can.network.model import Member, Network
from ebse_can.wire.messages import Framing, Update


class Holding(PaperRule):
    """The observer corrects on every tick with each output's last value.

    A group is sent every `every` ticks, or with no `every` when it has moved by its threshold.
    """

    def __init__(self, network: Network, framing: Framing, every: int | None = None) -> None:
        super().__init__(network, framing)
        self.every = every
        self.last: dict[int, float] = {}

    def trigger(self, agent: Member, depth: int) -> Trigger:
        return _Sender(self, agent)

    def correct(self, tick: Tick) -> None:
        innovation = [self.last.get(i, guess) - guess for i, guess in enumerate(tick.predicted)]
        tick.estimate = self.observer.correct(tick.prior, innovation)


class Resampled(Holding):
    """The observer corrects only when samples come, with the Kalman gain for that slower rate."""

    def __init__(self, network: Network, framing: Framing, every: int) -> None:
        super().__init__(network, framing, every)
        A, kalman = network.A, network.file.observer.kalman
        powers = [np.linalg.matrix_power(A, k) for k in range(every + 1)]
        if kalman:
            Q = sum(power @ np.array(kalman.Q) @ power.T for power in powers[:-1])
            self._gain = kalman_gain(powers[-1], network.C, Q, np.array(kalman.R))
        else:  # the file's gain, added up over the ticks between samples
            decays = (np.linalg.matrix_power(network.error_dynamics, k) for k in range(every))
            self._gain = sum(decays) @ network.L

    def correct(self, tick: Tick) -> None:
        tick.estimate = tick.prior
        if tick.sensor_frames:
            innovation = [self.last[i] - guess for i, guess in enumerate(tick.predicted)]
            tick.estimate = (tick.prior + self._gain @ innovation).tolist()


class _Sender(Trigger):
    def __init__(self, rule: Holding, agent: Member) -> None:
        self._rule, self._agent = rule, agent

    def decide(self, previous: Tick | None, tick: Tick) -> tuple[list[Update], bool]:
        rule, counts, chosen = self._rule, tick.samples, []
        for number, group in enumerate(self._agent.sensors):
            now = [rule.network.outputs[i].deviation(counts[i]) for i in group.channels]
            if rule.every or previous is None:
                due = tick.number % (rule.every or 1) == 0
            else:
                due = dist(now, [rule.last[i] for i in group.channels]) >= group.threshold
            if due:
                rule.last.update(zip(group.channels, now, strict=True))
                chosen.append(number)
        messages = rule.packers[self._agent.rank].pack(tuple(chosen)) if chosen else []
        return [(m, tuple(counts[i] for i in m.channels)) for m in messages], True

    def review(self, previous: Tick | None, tick: Tick) -> bool:
        return True
