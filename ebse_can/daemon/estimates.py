"""From the core's vectors to an `Estimate`, with names and absolute values."""

from collections.abc import Mapping

from ebse_can.client.estimates import Estimate
from ebse_can.core.agent import Agent
from ebse_can.core.estimation import Tick
from ebse_can.core.membership import Status


class Estimates:
    def __init__(self, agent: Agent, bound: Mapping[str, float | None]) -> None:
        self._agent, self._network = agent, agent.protocol.network
        network, n = self._network, len(self._network.states)
        self._point: list[float] = network.operating_point.tolist()
        self._bound = bound
        self._stds = (
            [network.by_state(row) for row in network.noise.state_std] if network.noise else []
        )
        self._biases = {state.name: i for i, state in enumerate(network.biases, start=n)}

    def of(self, number: int, tick: Tick | None, status: Status, monotonic_ns: int) -> Estimate:
        """`tick` is None while the agent has no estimate."""
        network, protocol = self._network, self._agent.protocol
        state, setpoints, biases = None, {}, {}
        if tick is not None:
            entries = zip(network.state_names, tick.estimate, self._point, strict=False)
            state = {name: x + point for name, x, point in entries}
            if network.setpoints:
                setpoints = protocol.rule.setpoints.absolute(tick.setpoints.values)
            if self._biases:
                biases = {name: tick.estimate[i] for name, i in self._biases.items()}
        inputs = {
            network.inputs[i].name: u + network.inputs[i].operating_point
            for i, u in self._agent.applied.items()
        }
        wider_bound = settling_s = None
        if status.faults and status is self._agent.status and (settling := self._agent.settling):
            wider_bound = {k: bound and bound * settling.factor for k, bound in self._bound.items()}
            settling_s = settling.ticks / network.rate_hz
        return Estimate(
            tick=number,
            time_s=protocol.schedule.start_ns(number) / 1e9,
            monotonic_s=monotonic_ns / 1e9,
            state=state,
            inputs=inputs,
            status=status,
            bound=self._bound,
            std=self._stds[number % len(self._stds)] if self._stds else None,
            setpoints=setpoints,
            biases=biases,
            wider_bound=wider_bound,
            settling_s=settling_s,
        )
