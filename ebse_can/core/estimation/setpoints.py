"""Set-points as all agents follow them: a frame changes a target, and a ramp moves towards it."""

from operator import sub

from ebse_can.core.estimation.tick import Setpoints, Tick, Vector
from ebse_can.network.model import Network
from ebse_can.wire.messages import Framing, Kind, Message, channel_field


class SetpointRamps:
    def __init__(self, network: Network, framing: Framing) -> None:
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
        initial = [channel.deviation(channel.count(channel.safe)) for channel in self._channels]
        self._feedforward = network.has_feedforward
        self._geared = [
            (j, ratio / network.rate_hz, network.outputs[i]) for j, i, ratio in network.geared
        ]
        first_places = [float(network.C[i] @ network.x0) for _, i, _ in network.geared]
        self._initial = self._complete(initial, initial, first_places)

    def _complete(self, targets: Vector, values: Vector, places: Vector) -> Setpoints:
        if not self._feedforward:
            return Setpoints(targets, values, places, values)
        # With no ramp, a set-point jumps to its target and has no step to come.
        steps = list(map(sub, self._ramped(values, targets), values))
        return Setpoints(targets, values, places, values + steps + places)

    def _ramped(self, values: Vector, targets: Vector) -> Vector:
        ramps = zip(values, targets, self._steps, strict=True)
        return [min(max(to, now - step), now + step) for now, to, step in ramps]

    def advance(self, previous: Tick | None, tick: Tick) -> Setpoints:
        before = self._initial if previous is None else previous.setpoints
        targets = before.targets
        if tick.setpoint_frames:
            targets = targets.copy()
            for message, (count,) in tick.setpoint_frames.items():
                (i,) = message.channels
                targets[i] = self._channels[i].deviation(count)
        if targets == before.values == before.targets and not self._geared:
            return before
        places = [
            output.short_way(place + ratio * before.values[j])
            for place, (j, ratio, output) in zip(before.places, self._geared, strict=True)
        ]
        return self._complete(targets, self._ramped(before.values, targets), places)

    def from_state(self, values: Vector) -> Setpoints:
        """A reset's set-points, with the targets back in the whole counts that were told."""
        count = len(self._channels)
        rounded, now, places = values[:count], values[count : 2 * count], values[2 * count :]
        targets = [
            channel.deviation(channel.count(value + channel.operating_point))
            for channel, value in zip(self._channels, rounded, strict=True)
        ]
        arrived = zip(now, rounded, targets, strict=True)
        now = [exact if v == target else v for v, target, exact in arrived]
        return self._complete(targets, now, places)

    def absolute(self, values: Vector) -> dict[str, float]:
        return {
            channel.name: float(f"{value + channel.operating_point:.14g}")
            for channel, value in zip(self._channels, values, strict=True)
        }
