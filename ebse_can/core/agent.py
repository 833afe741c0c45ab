"""One agent's tick. A driver wakes it, and does its I/O:

duty = agent.wake(now_ns, arrivals)
if duty is Duty.SAMPLE:
    agent.sample(read_sensors())
elif duty is Duty.CLOSE:
    agent.finish(apply(agent.close()))
agent.transmit(send)
sleep_until(agent.deadline_ns)
"""

from collections.abc import Sequence

from ebse_can.core.estimation import Vector
from ebse_can.core.membership import Event
from ebse_can.core.node import DEFAULT_WAIT_S, Duty, Node

__all__ = ["DEFAULT_WAIT_S", "Agent", "Duty"]


class Agent(Node):
    def sample(self, values: Sequence[float]) -> None:
        """Predict, trigger and send. `values` follow `member.outputs`; NaN is a failed sensor."""
        epoch = self._epoch
        assert epoch
        self.sampled = tick = epoch.history.at(self.tick)
        failed = self._sampler.out_of_range, self._sampler.stuck
        self._sampler.take(tick, values)
        if self._sampler.failed:
            self._note_sensors(values, *failed)
        if updates := epoch.decide(tick, self._now_ns):
            epoch.send(self.tick, updates, self._now_ns)

    def _note_sensors(self, values: Sequence[float], was_outside: int, was_stuck: int) -> None:
        """A driver logs its own failures. These two only we can see."""
        network, readings = (
            self.protocol.network,
            dict(zip(self.member.outputs, values, strict=True)),
        )
        for i in self.member.outputs_of(self._sampler.out_of_range & ~was_outside):
            if not (output := network.outputs[i]).in_range(readings[i]):
                self.notes.append(
                    f"{output.name}: {readings[i]:g} is outside its range, so it counts as "
                    "missing. Check the sensor and its wiring."
                )
        for i in self.member.outputs_of(self._sampler.stuck & ~was_stuck):
            self.notes.append(
                f"{network.outputs[i].name}: it has stayed at {readings[i]:g} for its stuck_s, "
                "so it counts as missing until it changes. Check the sensor, or raise stuck_s."
            )

    def close(self) -> Vector:
        """Correct, and set `estimate` and `status`. Return what to apply, if we control."""
        epoch = self._epoch
        assert epoch
        epoch.review(self.tick, self._now_ns, self.link_up)
        tick = epoch.history.at(self.tick)
        self.estimate = None if self._life.joining else tick.estimate
        self.status = self._assess(epoch)
        return self._actuation.command(tick, not self._life.joining, self.status.trusted)

    def finish(self, applied: Vector) -> None:
        """Tell what `member.inputs` really are now (NaN: unknown), then do the housekeeping."""
        epoch = self._epoch
        assert epoch
        if applied:
            self._tell_inputs(applied)
        epoch.keep_house(self.tick, self._now_ns, self._actuation.is_safe, self._sampler.failed)

    def leave(self, applied: Vector) -> None:
        """Tell the others what the actuators are left at, and that we stop."""
        epoch = self._epoch
        if epoch is None or self.tick < max(0, epoch.history.oldest):
            return
        # This tick's inputs may have been told already, so the last word is the next tick's.
        last, self.tick = self.tick, self.tick + 1
        if self._actuation.controls and not self._life.joining:
            epoch.history.advance(self.tick)
            self._actuation.restart()
            self._tell_inputs(applied)
        self._life.on(Event.STOPPED)
        epoch.housekeeping.send_heartbeat(self.tick, self._now_ns, 0)
        epoch.history.flush(last)

    def _tell_inputs(self, applied: Vector) -> None:
        epoch = self._epoch
        assert epoch
        tick = epoch.history.at(self.tick)
        self._actuation.record(applied)
        tick.applied = self._actuation.applied
        if not self._life.joining and (updates := self._actuation.tell(tick)):
            epoch.send(self.tick, updates, self._now_ns)
