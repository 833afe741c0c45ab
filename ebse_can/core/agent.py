"""One agent, composed of the core's parts. A driver wakes it and does its I/O:

duty = agent.wake(now_ns, arrivals)
if duty is Duty.SAMPLE:
    agent.sample(read_sensors())
elif duty is Duty.CLOSE:
    agent.finish(apply(agent.close()))
agent.transmit(send)
sleep_until(agent.deadline_ns)
"""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from enum import Enum
from math import isfinite

from ebse_can.core.actuation import Actuation
from ebse_can.core.condition import Condition
from ebse_can.core.outbox import Outbox, Send
from ebse_can.core.presence import Presence
from ebse_can.core.protocol import Protocol
from ebse_can.core.replica import NEVER, Replica
from ebse_can.core.status import Fault, Reason, Status
from ebse_can.core.tick import Tick, Vector
from ebse_can.network.model import Member
from ebse_can.wire.frame import Arrival
from ebse_can.wire.messages import Health, Message, Phase, Update

DEFAULT_WAIT_S = 3.0
_MOST_TICKS_PREDICTED = 20_000  # after a longer stall, the estimate is worth less than the time
_SENSOR_FAILED, _OUT_OF_RANGE = int(Health.SENSOR_FAILED), int(Health.OUT_OF_RANGE)
_ACTUATOR_FAILED, _ACTUATOR_SAFE = int(Health.ACTUATOR_FAILED), int(Health.ACTUATOR_SAFE)


class Duty(Enum):
    NONE = 0
    SAMPLE = 1
    CLOSE = 2


_NONE, _SAMPLE, _CLOSE = Duty


class Agent:
    """`nonce` is 16 random bits. `wait_s` is how long to wait for peers before starting alone."""

    def __init__(
        self,
        protocol: Protocol,
        member: Member,
        now_ns: int,
        nonce: int,
        wait_s: float = DEFAULT_WAIT_S,
        on_settled: Callable[[Tick], None] | None = None,
    ) -> None:
        self.protocol, self.member, self._schedule = protocol, member, protocol.schedule
        self.counts: Counter[str] = Counter()
        self.notes: deque[str] = deque(maxlen=32)
        self.outbox = Outbox(protocol, self.counts, self._retract)
        self.presence = Presence(
            protocol,
            member,
            self.outbox,
            self.counts,
            self.notes,
            now_ns,
            nonce,
            wait_s,
            on_settled,
        )
        self.actuation = Actuation(protocol, member)
        self._condition = Condition(protocol, member)
        outputs = protocol.network.outputs
        self._groups = [[(i, outputs[i]) for i in group.channels] for group in member.sensors]
        self.link_up = True
        self.deadline_ns = self._now_ns = now_ns
        self.tick = NEVER
        self.missed = range(0)  # the ticks that this wake-up found it had slept through
        self.lateness_ns = 0
        self.estimate: Vector | None = None  # None while joining
        self.status = Status((Fault(Reason.JOINING, member.name),))
        self._replica: Replica | None = None
        self._open = self._announced = self._was_blank = self._told_safe = False
        self._flags = 0

    def wake(self, now_ns: int, arrivals: Iterable[Arrival]) -> Duty:
        """Take the frames that came since the last call, and say what is due."""
        self._now_ns, presence, schedule = now_ns, self.presence, self._schedule
        duty, clock = _NONE, presence.timekeeper.clock
        if self._replica and clock and now_ns >= self.deadline_ns:
            duty = self._advance(self._replica, clock.network_ns(now_ns))
        presence.receive(arrivals, now_ns)
        if duty is _NONE and self.tick < 0 and now_ns >= self.deadline_ns:
            presence.prepare(now_ns)
            self.deadline_ns = now_ns + presence.door.pace_ns
        clock = presence.timekeeper.clock
        if presence.replica is not self._replica:
            self._begin(presence.replica)
            duty = _NONE
        if clock is None:
            self.status = self._waiting_status()
        elif self.tick < 0 and self._replica and not self._replica.blank:
            self.deadline_ns = min(self.deadline_ns, clock.local_ns(0) + 1)
        else:
            due_ns = schedule.start_ns(self.tick + (not self._open))
            self.deadline_ns = clock.local_ns(due_ns + self._open * schedule.window_ns) + 1
        return duty

    def _advance(self, replica: Replica, network_ns: int) -> Duty:
        schedule, history = self._schedule, replica.history
        tick = schedule.tick_at(network_ns)
        if tick < 0 or tick <= self.tick:
            closing, self._open = self._open, False
            return _CLOSE if closing else _NONE
        self.missed = range(history.now + (not self._open), tick)
        if len(self.missed) > _MOST_TICKS_PREDICTED:
            self.counts["ticks_missed"] += len(self.missed)
            self.presence.start_over(self._now_ns)
            return _NONE
        if self.missed:
            self._sleep_through(replica, self.missed)
        history.advance(tick)
        self.tick, self._open = tick, True
        self.lateness_ns = network_ns - schedule.start_ns(tick)
        return _SAMPLE

    def _sleep_through(self, replica: Replica, missed: range) -> None:
        """An overrun never stretches time. The actuators stayed as they were."""
        for number in missed:
            replica.history.advance(number)
            replica.history.ticks[number].applied = self.actuation.applied
        self.counts["ticks_missed"] += len(missed)
        if self.member.speaks:
            self._condition.upset = missed[-1]
        if len(missed) >= self._schedule.timeout_ticks and replica.peers.by_rank:
            replica.isolate()
            replica.doubt_estimate(missed[-1])

    def _begin(self, replica: Replica | None) -> None:
        """We have taken a time, or left one."""
        self._replica, self.estimate = replica, None
        self._open = self._announced = False
        self._was_blank = bool(replica and replica.blank)
        self.tick = replica.history.now if replica else NEVER
        self.deadline_ns = self._now_ns + self.presence.door.pace_ns
        self._condition = Condition(self.protocol, self.member)
        self.actuation.go_safe()

    def _waiting_status(self) -> Status:
        up = self.link_up and not self.outbox.mute
        reasons = [Reason.JOINING, Reason.CLOCK_UNSYNCHRONIZED if up else Reason.BUS_DOWN]
        return Status(tuple(Fault(reason, self.member.name) for reason in reasons))

    def sample(self, values: Sequence[float]) -> None:
        """Take this tick's readings, in the order of `member.outputs`. NaN is a failed sensor."""
        replica, trigger = self._replica, self.presence.trigger
        assert replica is not None
        history, readings = replica.history, iter(values)
        history.refresh()
        samples: dict[int, int | None] = {}
        flags = 0
        for group in self._groups:
            whole = True
            for i, channel in group:
                value = next(readings)
                if not isfinite(value):
                    whole = False
                    continue
                samples[i] = count = channel.count(value)
                if not channel.low < count < channel.high and not channel.in_range(value):
                    flags |= _OUT_OF_RANGE
            if not whole:
                flags |= _SENSOR_FAILED
                samples.update((i, None) for i, _ in group)
        self._flags = flags
        tick, previous = history.ticks[self.tick], history.ticks.get(self.tick - 1)
        tick.samples = samples
        # An estimate that is not the network's would trigger on the wrong things.
        if replica.blank or (replica.isolated and replica.peers.running):
            enough = trigger.review(previous, tick)
            if self.member.speaks:
                self._condition.upset = self.tick
        else:
            updates, enough = trigger.decide(previous, tick)
            self._send(replica, updates)
        if not enough:
            history.breached = self.tick

    def close(self) -> Vector:
        """Set `estimate` and `status`. Return what to apply to `member.inputs`, if we control."""
        replica, tick, presence = self._replica, self.tick, self.presence
        assert replica is not None
        presence.review(tick, self._now_ns)
        replica.history.refresh()
        actuation, flags = self.actuation, self._flags
        if self._was_blank and not replica.blank:
            self._was_blank, presence.chores.beat_wanted = False, True
        if actuation.failed:
            flags |= _ACTUATOR_FAILED if actuation.controls else _SENSOR_FAILED
        self._flags = flags = self._condition.health(
            tick, flags | actuation.out_of_range * _OUT_OF_RANGE, replica
        )
        self.estimate = None if replica.blank else replica.history.ticks[tick].estimate
        self.status = status = self._condition.status(
            flags,
            replica,
            self.link_up and not self.outbox.mute,
            presence.timekeeper.synchronized(self._now_ns),
        )
        if not actuation.controls:
            return []
        return actuation.command(tick, self.estimate, status.trusted)

    def finish(self, applied: Vector) -> None:
        """Take what `member.inputs` really are now (NaN: unknown), and do the housekeeping."""
        replica, actuation = self._replica, self.actuation
        assert replica is not None
        if applied:
            was_safe = self._told_safe
            actuation.record(applied)
            self._told_safe = actuation.is_safe
            self._tell_inputs(replica, announce=not self._announced or was_safe != self._told_safe)
        safe = _ACTUATOR_SAFE if actuation.is_safe else 0
        self.presence.chores.do(self.tick, self._now_ns, self._flags | safe)

    def _tell_inputs(self, replica: Replica, announce: bool) -> None:
        tick, actuation = replica.history.ticks[self.tick], self.actuation
        tick.applied = actuation.applied
        if not replica.blank:
            self._announced = True
            hold = actuation.is_safe or actuation.failed
            self._send(replica, self.protocol.rule.inputs.decide(self.member, tick, hold, announce))

    def _send(self, replica: Replica, updates: list[Update]) -> None:
        """Our own frames count at once, and are taken out again if they never leave."""
        for message, values in updates:
            replica.history.put(self.tick, message, values)
            self.outbox.push(message, self.tick, values, self._now_ns)

    def _retract(self, tick: int, message: Message) -> None:
        if self._replica:
            self._replica.history.take_out(tick, message)

    def transmit(self, send: Send) -> None:
        if self.outbox.queue:
            self.outbox.transmit(send, self._now_ns)

    @property
    def backlog(self) -> bool:
        """Frames wait for room in the kernel, so wake us soon even if nothing is due."""
        return bool(self.outbox.queue) and self.link_up and not self.outbox.mute

    def leave(self, applied: Vector) -> None:
        """Tell the others what the actuators are left at, and that we stop."""
        replica = self._replica
        if replica is None or self.tick < max(0, replica.history.oldest):
            return
        # This tick's inputs may have been told already, so the last word is the next tick's.
        last, self.tick = self.tick, self.tick + 1
        if self.actuation.controls and not replica.blank:
            replica.history.advance(self.tick)
            replica.history.refresh()
            self.actuation.record(applied)
            self.actuation.is_safe = True
            self._tell_inputs(replica, announce=True)
        self.presence.chores.beat(self.tick, self._now_ns, Phase.LEAVING, 0)
        replica.history.flush(last)
