"""Set-points as all agents follow them: a frame changes a target, and a ramp moves towards it."""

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
        self._initial = Setpoints(initial, initial)

    def advance(self, previous: Tick | None, tick: Tick) -> Setpoints:
        before = self._initial if previous is None else previous.setpoints
        targets = before.targets
        if tick.setpoint_frames:
            targets = targets.copy()
            for message, (count,) in tick.setpoint_frames.items():
                (i,) = message.channels
                targets[i] = self._channels[i].deviation(count)
        if targets == before.values == before.targets:
            return before
        ramps = zip(before.values, targets, self._steps, strict=True)
        return Setpoints(targets, [min(max(to, now - step), now + step) for now, to, step in ramps])

    def from_state(self, values: Vector) -> Setpoints:
        """A reset's set-points, with the targets back in the whole counts that were told."""
        rounded, now = values[: len(self._channels)], values[len(self._channels) :]
        targets = [
            channel.deviation(channel.count(value + channel.operating_point))
            for channel, value in zip(self._channels, rounded, strict=True)
        ]
        arrived = zip(now, rounded, targets, strict=True)
        return Setpoints(targets, [exact if v == target else v for v, target, exact in arrived])

    def absolute(self, values: Vector) -> dict[str, float]:
        return {
            channel.name: float(f"{value + channel.operating_point:.14g}")
            for channel, value in zip(self._channels, values, strict=True)
        }
