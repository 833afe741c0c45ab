"""One agent's tick. A driver wakes it, and does its I/O:

duty = agent.wake(now_ns, arrivals)
if duty is Duty.SAMPLE:
    agent.sample(read_sensors())
elif duty is Duty.CLOSE:
    agent.finish(apply(agent.close()))
agent.transmit(send)
sleep_until(agent.deadline_ns)
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from ebse_can.core.delivery import Send
from ebse_can.core.estimation import Actuation, Sampler, Tick, Vector
from ebse_can.core.membership import Event, Fault, Reason, Settling, State, Status, with_stop
from ebse_can.core.node import (
    CATCHING_UP,
    IN_WINDOW,
    NO_DUTY,
    STRANDED,
    Connection,
    Duty,
    Epoch,
    Interlock,
    Pacer,
    Receiver,
    setpoint_updates,
)
from ebse_can.core.protocol import Protocol
from ebse_can.errors import EbseError, InputError
from ebse_can.network.model import Member
from ebse_can.wire.frame import Arrival
from ebse_can.wire.messages import Message, Order
from ebse_can.wire.schedule import NEVER

__all__ = ["DEFAULT_WAIT_S", "Agent", "Diagnostics", "Duty"]

DEFAULT_WAIT_S = 3.0


@dataclass(frozen=True)
class Diagnostics:
    """How an agent stands, for metrics and summaries. The clock's figures need a network time."""

    state: State
    master: int | None
    running_peers: frozenset[int]
    frames_sent: Counter[Message]
    readings_gated: Counter[str]  # by sensor group
    clock_offset_ns: int | None
    clock_drift: float | None


class Agent:
    """`nonce` is 16 random bits. `wait_s` is how long to wait for peers before starting alone.

    `on_settled` is given each tick once no late frame can change it.
    """

    _pacer: Pacer  # of the epoch, while there is one

    def __init__(
        self,
        protocol: Protocol,
        member: Member,
        now_ns: int,
        nonce: int,
        wait_s: float = DEFAULT_WAIT_S,
        on_settled: Callable[[Tick], None] | None = None,
    ) -> None:
        self.protocol, self.member = protocol, member
        self._connection = connection = Connection(
            protocol, member, nonce, wait_s, now_ns, on_settled
        )
        self.counts, self.notes = connection.counts, connection.notes
        self._queue, self._life = connection.queue, connection.life
        self._receiver = Receiver(connection)
        self._sampler = Sampler(protocol.rule, member, self.counts, self.notes)
        self._actuation = Actuation(protocol.network, member, protocol.rule.inputs)
        self._interlock = Interlock(member.rank) if protocol.network.file.safety.latch else None
        self._epoch: Epoch | None = None
        self._master: int | None = None  # as last noted
        self.link_up = True  # the driver keeps this current
        self.deadline_ns = self._now_ns = now_ns
        self.tick = NEVER
        self.backlog = False  # frames wait for room in the kernel
        self.refusal: str | None = None  # why we must stop: a mismatch, or a duplicate node ID
        self.epochs = 0  # how often we have taken a network time
        self.sampled = Tick(NEVER)  # the tick that was last sampled
        self.estimate: Vector | None = None  # None while joining
        self.status = self._status(Reason.JOINING)
        protocol.recovery_plan.room_of(member)  # now, and not when a tick is due

    def wake(self, now_ns: int, arrivals: Sequence[Arrival]) -> Duty:
        """Take the frames that came since the last call, and say what is due."""
        self._now_ns, connection, epoch = now_ns, self._connection, self._epoch
        due, duty = now_ns >= self.deadline_ns, NO_DUTY
        if not self.link_up:
            self._queue.on_kernel_empty()
        if epoch and due:
            duty, arrivals = self._advance(arrivals)
        elif epoch and self._pacer.pace is CATCHING_UP:
            self._pacer.hold(arrivals)
            return NO_DUTY
        if self._life.joining and connection.epoch and connection.epoch.deserted:
            connection.listen(now_ns)
        if arrivals:
            self._receiver.receive(arrivals, now_ns)
            self.refusal = connection.admission.refusal
        if epoch and self._pacer.pace is CATCHING_UP:
            epoch.history.replay()
        if due and self.tick < 0:
            self.deadline_ns = now_ns + connection.admission.pace_ns
            connection.before_first_tick(now_ns)
        if connection.epoch is not epoch:
            self._change_epoch(connection.epoch)
            duty = NO_DUTY
        if self._epoch is None:
            cause = Reason.CLOCK_UNSYNCHRONIZED if self._bus_up else Reason.BUS_DOWN
            self.status = self._status(Reason.JOINING, cause)
        elif self.tick < 0 and not self._life.joining:
            self.deadline_ns = min(self.deadline_ns, connection.time.local_ns(0) + 1)
        else:
            self.deadline_ns = connection.time.local_ns(self._pacer.due_ns) + 1
        return duty

    def _advance(self, arrivals: Sequence[Arrival]) -> tuple[Duty, Sequence[Arrival]]:
        """Return what is due, and the frames to take now."""
        pacer = self._pacer
        pacer.hold(arrivals)
        duty = pacer.advance(self._now_ns, self._actuation.applied)
        self.tick = pacer.tick
        if pacer.pace is STRANDED:
            self._connection.listen(self._now_ns)
        elif pacer.pace is CATCHING_UP:  # what was wrong before the stall may still be
            faults = *self.status.faults, Fault(Reason.CATCHING_UP, self.member.name)
            self.status = Status(tuple(dict.fromkeys(faults)))
        return duty, pacer.release()

    def _change_epoch(self, epoch: Epoch | None) -> None:
        self._epoch, self.estimate, self.tick = epoch, None, NEVER
        if epoch:
            self._pacer = Pacer(self.protocol, epoch, self._connection.time, self.counts)
            self.tick, self.epochs = self._pacer.tick, self.epochs + 1
        self.deadline_ns = self._now_ns + self._connection.admission.pace_ns
        self._actuation.restart(from_x0=self._life.state is State.RUNNING)
        if self._interlock and self._actuation.controls:
            self._interlock.trip()

    def _status(self, *reasons: Reason) -> Status:
        return Status(tuple(Fault(reason, self.member.name) for reason in reasons))

    def sample(self, values: Sequence[float]) -> None:
        """Predict, trigger and send. `values` follow `member.outputs`; NaN is a failed sensor."""
        epoch = self._epoch
        assert epoch
        self.sampled = tick = epoch.history.at(self.tick)
        self._sampler.take(tick, values)
        if updates := epoch.decide(tick, self._now_ns):
            epoch.send(self.tick, updates, self._now_ns)

    def close(self) -> Vector:
        """Correct, and set `estimate` and `status`. Return what to apply, if we control."""
        epoch = self._epoch
        assert epoch
        epoch.review(self.tick, self._now_ns, self.link_up)
        tick = epoch.history.at(self.tick)
        self.estimate = None if self._life.joining else tick.estimate
        self.status = self._assess(epoch)
        has_estimate = not self._life.joining
        control = self._actuation.may_control(self.tick, has_estimate, self.status.trusted)
        if interlock := self._interlock:
            shared = tick.setpoints.latch if has_estimate else None
            tripped = self._actuation.controls and not control
            latch = interlock.review(shared, self.order_was_heard, tripped)
            self.status = with_stop(self.status, latch, self.protocol.network)
            control &= not self.status.stopped
        return self._actuation.command(tick, control)

    def _assess(self, epoch: Epoch) -> Status:
        time = self._connection.time
        if time.master != self._master and time.master is not None:
            self._master = time.master
            name = self.protocol.network.agents[time.master].name
            self.notes.append(f"The time master is {name}.")
        devices = self._sampler.health | self._actuation.health
        synchronized = time.synchronized(self._now_ns)
        return epoch.health.assess(
            self.tick, devices, self._sampler.failed, self._bus_up, synchronized
        )

    def finish(self, applied: Vector) -> None:
        """Tell what our inputs really are now, and do the housekeeping.

        The driven ones come first, and then the measured ones. NaN is unknown.
        """
        epoch = self._epoch
        assert epoch
        if applied:
            self._tell_inputs(applied)
        if self._interlock and (owed := self._interlock.owed) and self._is_in_touch:
            epoch.give_order(self.tick, (self._order_message, (owed,)))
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
            if self._interlock:
                epoch.send(self.tick, [(self._order_message, (Order.FAULT,))], self._now_ns)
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

    def transmit(self, send: Send) -> None:
        """Then, if there is a `backlog`, wake us soon even if nothing is due."""
        if self.backlog or self._queue.waiting:
            self._queue.transmit(send, self._now_ns)
            self.backlog = bool(self._queue.waiting) and self._bus_up

    @property
    def _bus_up(self) -> bool:
        return self.link_up and not self._queue.mute

    @property
    def missed(self) -> range:
        """At a sample: the ticks that we have just slept through."""
        return self._pacer.missed

    @property
    def lateness_ns(self) -> int:
        """Of the last sample."""
        return self._pacer.lateness_ns

    @property
    def state(self) -> State:
        return self._life.state

    @property
    def safe_command(self) -> Vector:
        """The safe values of the actuators that we drive, if any."""
        return self._actuation.safe_values

    @property
    def is_safe(self) -> bool:
        """Whether that was our last command."""
        return self._actuation.is_safe

    @property
    def failed_groups(self) -> int:
        """Bit i is set while our sensor group i has no reading."""
        return self._sampler.failed

    @property
    def applied(self) -> dict[int, float]:
        """Our inputs as they last were, as deviations, by their place in the model."""
        return self._actuation.applied

    def recall(self, tick: int) -> Tick | None:
        """A recent tick, with all the frames that have come since. None while we are joining."""
        if self._epoch is None or self._life.joining or not self._epoch.history.holds(tick):
            return None
        return self._epoch.history.at(tick)

    def change_setpoints(self, values: Mapping[str, float]) -> int | None:
        """Return the tick from which all agents use them; None while the last change is under way.

        Raises InputError for a wrong name or value, and EbseError if we are not in the network.
        """
        updates = setpoint_updates(self.protocol, self.member, values)
        epoch, tick = self._next_chance()
        return None if tick is None else epoch.change_setpoints(tick, updates)

    def give_order(self, order: Order) -> int | None:
        """Start or stop, in the same way. A stop that raises is still given once it can be."""
        if self._interlock is None:
            raise InputError(
                f"{self.protocol.network.source}: control always runs. Add latch = true under "
                "[safety] to start and stop it."
            )
        if order is not Order.START:
            self._interlock.demand_stop()
        epoch, tick = self._next_chance()
        if order is Order.START and (self._interlock.owed or not self.status.trusted):
            raise EbseError(f"The network cannot start now ({self.status}). Mend that first.")
        return None if tick is None else epoch.give_order(tick, (self._order_message, (order,)))

    def _next_chance(self) -> tuple[Epoch, int | None]:
        """The next tick at whose close we can send; None while we are catching up."""
        if self._epoch is None or not self._is_in_touch:
            raise EbseError(
                f"{self.member.name} is not in touch with the network ({self.status}), so the "
                "others would not learn of the change. Try again when it is."
            )
        tick = max(self.tick + (self._pacer.pace is not IN_WINDOW), 0)
        return self._epoch, None if self._pacer.pace is CATCHING_UP else tick

    @property
    def _is_in_touch(self) -> bool:
        return self.state is State.RUNNING and self._bus_up

    @property
    def _order_message(self) -> Message:
        return self.protocol.rule.setpoints.orders[self.member.rank]

    @property
    def change_was_heard(self) -> bool:
        """Whether a frame of each set-point of our last change has been seen on the wire."""
        change = self._epoch and self._epoch.change
        return bool(
            change and all(self._queue.was_echoed(m, change.tick) for m, _ in change.updates)
        )

    def order_was_heard(self) -> bool:
        return bool(self._epoch and self._epoch.order_was_heard())

    @property
    def settling(self) -> Settling | None:
        """At the last close: the wider bound that held, and the time left, if they are known."""
        return self._epoch.health.settling(self.tick, self.status) if self._epoch else None

    def local_ns(self, network_ns: int) -> int:
        return self._connection.time.local_ns(network_ns)

    def diagnostics(self) -> Diagnostics:
        time = self._connection.time
        return Diagnostics(
            state=self.state,
            master=time.master,
            running_peers=frozenset(self._epoch.peers.running if self._epoch else ()),
            frames_sent=self._queue.sent,
            readings_gated=self._sampler.gate.dropped if self._sampler.gate else Counter(),
            clock_offset_ns=time.clock.residual_ns if time.clock else None,
            clock_drift=time.clock.rate if time.clock else None,
        )
