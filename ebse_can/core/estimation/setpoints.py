"""Set-points as all agents follow them: a frame changes a target, and a ramp moves towards it."""

import math
from operator import sub

from ebse_can.core.estimation.latch import Latch
from ebse_can.core.estimation.tick import Setpoints, Tick, Vector
from ebse_can.network.model import Network
from ebse_can.wire.messages import Field, Framing, Kind, Message, Order, channel_field


class SetpointRamps:
    """`messages` has one for each set-point, and then the `orders`: one for each agent."""

    def __init__(self, network: Network, framing: Framing) -> None:
        self._network = network
        self._channels = [setpoint.channel for setpoint in network.setpoints]
        self._steps = [setpoint.step for setpoint in network.setpoints]
        self.messages = [
            Message(
                Kind.SETPOINT,
                setpoint.owner,
                f"{network.agents[setpoint.owner].name}_{setpoint.name}",
                framing.header,
                (channel_field(setpoint.channel),),
                (i,),
            )
            for i, setpoint in enumerate(network.setpoints)
        ]
        latches, order = (
            network.file.safety.latch,
            Field("order", 2, high=Order.FAULT, choices=Order),
        )
        self.orders = [
            Message(Kind.SETPOINT, agent.rank, f"{agent.name}_order", framing.header, (order,))
            for agent in (network.agents if latches else ())
        ]
        self.messages += self.orders
        positions = ((j, each) for j, each in enumerate(network.setpoints) if not each.ratios)
        outputs = ((j, network.outputs[each.output]) for j, each in positions)
        self._wrapping = [(j, output) for j, output in outputs if output.turn]
        self._geared = [
            (j, ratio / network.rate_hz, network.outputs[i]) for j, i, ratio in network.geared
        ]
        initial = [channel.deviation(channel.count(channel.safe)) for channel in self._channels]
        places = [float(network.C[i] @ network.x0) for _, i, _ in network.geared]
        self.initial = self._complete(initial, initial, places, Latch() if latches else None)

    def _complete(
        self, targets: Vector, values: Vector, places: Vector, latch: Latch | None
    ) -> Setpoints:
        references = values
        if self._network.has_feedforward:
            steps = list(map(sub, self._ramped(values, targets), values))
            for j, output in self._wrapping:
                steps[j] = output.short_way(steps[j])
            references = values + steps + places
        return Setpoints(targets, values, places, references, latch)

    def _ramped(self, values: Vector, targets: Vector) -> Vector:
        values = values.copy()
        for j, output in self._wrapping:
            values[j] = targets[j] + output.short_way(values[j] - targets[j])
        ramps = zip(values, targets, self._steps, strict=True)
        return [min(max(to, now - step), now + step) for now, to, step in ramps]

    def advance(self, previous: Tick | None, tick: Tick) -> Setpoints:
        """The tick must have its prediction."""
        before = self.initial if previous is None else previous.setpoints
        targets, orders = before.targets, {}
        if tick.setpoint_frames:
            targets = targets.copy()
            for message, (count,) in tick.setpoint_frames.items():
                for i in message.channels:
                    targets[i] = self._channels[i].deviation(count)
                if not message.channels:
                    orders[message.sender] = count
        latch = before.latch and before.latch.after(orders)
        if previous and before.latch and before.latch.stopped:
            return self._complete(
                targets, *self._where_the_plant_is(previous, tick, targets), latch
            )
        if (
            targets == before.values == before.targets
            and latch is before.latch
            and not self._geared
        ):
            return before
        places = [
            output.short_way(place + ratio * before.values[j])
            for place, (j, ratio, output) in zip(before.places, self._geared, strict=True)
        ]
        return self._complete(targets, self._ramped(before.values, targets), places, latch)

    def _where_the_plant_is(
        self, previous: Tick, tick: Tick, targets: Vector
    ) -> tuple[Vector, Vector]:
        """The ramps' values and the geared outputs' places, from which a start takes up."""
        network, values = self._network, targets.copy()
        for j, setpoint in enumerate(network.setpoints):
            i, ratio = max(
                setpoint.ratios, key=lambda each: abs(each[1]), default=(setpoint.output, 0)
            )
            if setpoint.step == math.inf:
                continue
            if ratio:
                moved = tick.predicted[i] - float(network.C[i].dot(previous.estimate))
                values[j] = network.outputs[i].short_way(moved) * network.rate_hz / ratio
            elif not setpoint.ratios:
                values[j] = targets[j] + network.outputs[i].short_way(
                    tick.predicted[i] - targets[j]
                )
        return values, [
            network.outputs[i].short_way(tick.predicted[i]) for _, i, _ in network.geared
        ]

    def from_state(self, values: Vector) -> Setpoints:
        """A reset's set-points, with the targets back in the whole counts that were told."""
        count = len(self._channels)
        rounded, now, places = values[:count], values[count : 2 * count], values[2 * count :]
        latch = Latch.from_number(places.pop()) if self.orders else None
        targets = [
            channel.deviation(channel.count(value + channel.operating_point))
            for channel, value in zip(self._channels, rounded, strict=True)
        ]
        arrived = zip(now, rounded, targets, strict=True)
        now = [exact if v == target else v for v, target, exact in arrived]
        return self._complete(targets, now, places, latch)

    def absolute(self, values: Vector) -> dict[str, float]:
        return {
            channel.name: float(f"{value + channel.operating_point:.14g}")
            for channel, value in zip(self._channels, values, strict=True)
        }
