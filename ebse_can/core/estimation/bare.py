"""The bare equations: observer and triggers on a perfect bus, with no housekeeping."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from ebse_can.core.estimation.gate import Gate
from ebse_can.core.estimation.rules import Rule
from ebse_can.core.estimation.tick import Frames, Tick, Vector
from ebse_can.network.model import Array
from ebse_can.wire.messages import Order


class BareNetwork:
    """All agents hold the same estimate here, so it is computed once."""

    def __init__(self, rule: Rule) -> None:
        self._rule, agents = rule, rule.network.agents
        self._triggers = [rule.trigger(agent, 2) for agent in agents if agent.speaks]
        self._actuating = [agent for agent in agents if agent.actuators]
        groups = [group for agent in agents for group in agent.sensors]
        self._slow = [group for group in groups if group.every > 1]
        self._gate = Gate(rule, groups) if any(group.gate for group in groups) else None
        self._previous: Tick | None = None

    @property
    def readings_gated(self) -> Counter[str]:
        return self._gate.dropped if self._gate else Counter()

    def sample(self, counts: Sequence[int | None], setpoints: Frames | None = None) -> Tick:
        """Run the next tick up to its estimate. `setpoints` take effect at once."""
        previous = self._previous
        self._previous = tick = Tick(previous.number + 1 if previous else 0)
        tick.setpoint_frames = setpoints
        if previous is None and (orders := self._rule.setpoints.orders):  # here control always runs
            tick.setpoint_frames = (setpoints or {}) | {orders[0]: (Order.START,)}
        self._rule.predict(previous, tick)
        if self._slow or self._gate:
            counts = list(counts)
            for group in self._slow:
                for i in group.channels if tick.number % group.every else ():
                    counts[i] = None
            if self._gate:
                self._gate.screen(tick, counts)
        tick.samples = counts
        for trigger in self._triggers:
            if updates := trigger.decide(previous, tick)[0]:
                tick.sensor_frames.update(updates)
        self._rule.correct(tick)
        return tick

    def apply(self, tick: Tick, values: Vector) -> Vector:
        """Take the tick's absolute inputs, and return them as the centralized observer has them."""
        inputs = self._rule.inputs
        tick.applied = applied = [inputs.as_known(i, value) for i, value in enumerate(values)]
        for agent in self._actuating:
            first = tick.number == 0 and any(inputs.at_rest[i] is not None for i in agent.inputs)
            tick.input_frames.update(inputs.decide(agent, tick, False, first))
        return applied


def under_noise(rule: Rule, Q: Array, R: Array, ticks: int) -> Iterator[Tick]:
    """The ticks of a run in which the model is right, and the noise has these covariances."""
    network, bare, rng = rule.network, BareNetwork(rule), np.random.default_rng(0)
    n, every = len(network.states), list(range(len(network.inputs)))
    process = rng.multivariate_normal(np.zeros(n), Q[:n, :n], ticks, "ignore", method="eigh")
    noise = rng.multivariate_normal(np.zeros(len(R)), R, ticks, "ignore", method="eigh")
    noise += [output.operating_point for output in network.outputs]
    x = network.x0.copy()
    for v, w in zip(process, noise, strict=True):
        outputs = zip(network.outputs, (network.C @ x + w).tolist(), strict=True)
        tick = bare.sample([output.count(output.within_range(y)) for output, y in outputs])
        if network.F is None:  # only the error matters, and the plant must not leave its range
            x, tick.estimate = x - tick.estimate, [0.0] * len(x)
            u = bare.apply(tick, [each.operating_point for each in network.inputs])
        else:
            u = bare.apply(tick, rule.inputs.command(every, tick))
        yield tick
        x = network.A @ x + network.B @ u
        x[:n] += v
        x = x.clip(-1e15, 1e15)
