"""An agent's wake-ups: what is due at each, and when the next one is."""

from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from ebse_can.core.delivery import Quota, Send, TransmitQueue
from ebse_can.core.estimation import Actuation, Sampler, Tick, Vector
from ebse_can.core.membership import Fault, Reason, Settling, State, Status
from ebse_can.core.node.epoch import CLOSE, NO_DUTY, SAMPLE, Duty, Epoch
from ebse_can.core.node.receiver import Receiver
from ebse_can.core.node.setpoints import SetpointChange, setpoint_updates
from ebse_can.core.protocol import Protocol
from ebse_can.errors import EbseError
from ebse_can.network.model import Member
from ebse_can.wire.frame import Arrival
from ebse_can.wire.messages import Health, Kind, Message, Phase
from ebse_can.wire.payloads import Heartbeat
from ebse_can.wire.schedule import NEVER

DEFAULT_WAIT_S = 3.0
_MOST_TIMEOUTS_PREDICTED = 10
# The most work of one wake-up. The rest waits, so that no tick costs many times a quiet one.
_MOST_TICKS_REPLAYED = 4
_MOST_TICKS_PREDICTED, _MOST_FRAMES_CAUGHT_UP = 12, 24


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


class Node:
    """All of an `Agent` but its tick.

    `nonce` is 16 random bits. `wait_s` is how long to wait for peers before starting alone.
    `on_settled` is given each tick once no late frame can change it.
    """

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
        self._schedule, self._nonce = protocol.schedule, nonce
        self.counts: Counter[str] = Counter()
        self.notes: deque[str] = deque(maxlen=32)  # lines for the log
        self.link_up = True  # the driver keeps this current
        self.deadline_ns = self._now_ns = now_ns
        self.tick = NEVER
        self.missed = range(0)  # the ticks that this wake-up found it had slept through
        self.lateness_ns = 0
        self.backlog = False  # frames wait for room in the kernel
        self.refusal: str | None = None  # why we must stop: a mismatch, or a duplicate node ID
        self.epochs = 0  # how often we have taken a network time
        self.sampled = Tick(NEVER)  # the tick that was last sampled
        self.estimate: Vector | None = None  # None while joining
        self.status = Status((Fault(Reason.JOINING, member.name),))
        self._queue = TransmitQueue(protocol, member.rank, self.counts, self._retract)
        self._receiver = Receiver(
            protocol,
            member,
            nonce,
            wait_s,
            self._queue,
            self.counts,
            self.notes,
            now_ns,
            on_settled,
        )
        self._life = self._receiver.life
        self._sampler = Sampler(protocol.rule, member, self.counts)
        self._actuation = Actuation(protocol.network, member, protocol.rule.inputs)
        self._epoch: Epoch | None = None
        self._master: int | None = None
        self._unread: list[Arrival] = []  # frames that came while we slept
        self._catching_up = False
        # After a longer stall, joining anew is quicker than accounting for it.
        timeouts = 1 if protocol.recovery_plan.is_large else _MOST_TIMEOUTS_PREDICTED
        self._longest_stall_ticks = timeouts * self._schedule.timeout_ticks
        protocol.recovery_plan.room_of(member)  # now, and not when a tick is due

    def wake(self, now_ns: int, arrivals: Sequence[Arrival]) -> Duty:
        """Take the frames that came since the last call, and say what is due."""
        self._now_ns, receiver = now_ns, self._receiver
        due, duty, clock = now_ns >= self.deadline_ns, NO_DUTY, receiver.time.clock
        if not self.link_up:
            self._queue.on_kernel_empty()
        if self._epoch and clock and due:
            self._unread += arrivals
            duty = self._advance(self._epoch, clock.network_ns(now_ns))
            arrivals = self._take_unread()
        elif self._catching_up:
            self._unread += arrivals
            return NO_DUTY
        if self._life.joining and receiver.epoch and receiver.epoch.deserted:
            receiver.listen(now_ns)
        if arrivals:
            receiver.receive(arrivals, now_ns)
            self.refusal = receiver.admission.refusal
        if self._catching_up and self._epoch:
            self._epoch.history.replay()
        if due and self.tick < 0:
            self._before_first_tick(now_ns)
        if receiver.epoch is not self._epoch:
            self._change_epoch(receiver.epoch)
            duty = NO_DUTY
        if self._epoch is None or (clock := receiver.time.clock) is None:
            self.status = self._listening_status()
        elif self.tick < 0 and not self._life.joining:
            self.deadline_ns = min(self.deadline_ns, clock.local_ns(0) + 1)
        else:
            self.deadline_ns = clock.local_ns(self._epoch.due_ns) + 1
        return duty

    def _advance(self, epoch: Epoch, network_ns: int) -> Duty:
        tick, closing = self._schedule.tick_at(network_ns), epoch.next_duty is CLOSE
        # A board on which sampling takes longer than a tick must still act, and be heard.
        overloaded = closing and self.missed and tick - self.tick <= self._schedule.probe_ticks
        if tick < 0 or tick <= self.tick or overloaded:
            epoch.next_duty, epoch.due_ns = SAMPLE, self._schedule.start_ns(self.tick + 1)
            epoch.history.allow(_MOST_TICKS_REPLAYED)
            return CLOSE if closing else NO_DUTY
        first = self.missed.start if self._catching_up else self.tick if closing else self.tick + 1
        self.missed = range(first, tick)
        epoch.history.allow(_MOST_TICKS_REPLAYED)
        if self.missed and not self._catch_up(epoch, tick):
            return NO_DUTY
        epoch.history.advance(tick)
        self.tick, epoch.next_duty = tick, CLOSE
        start_ns = self._schedule.start_ns(tick)
        self.lateness_ns, epoch.due_ns = network_ns - start_ns, start_ns + self._schedule.window_ns
        return SAMPLE

    def _catch_up(self, epoch: Epoch, tick: int) -> bool:
        """Go through the ticks that we slept through, a few at a time. True once that is done."""
        told, self._catching_up = self._catching_up, False
        if len(self.missed) > self._longest_stall_ticks:
            self.counts["ticks_missed"] += len(self.missed)
            self._unread.clear()
            self._receiver.listen(self._now_ns)
            return False
        replayed = 2 * _MOST_TICKS_REPLAYED * epoch.history.replaying
        epoch.history.allow(replayed)
        reach = self.tick + _MOST_TICKS_PREDICTED - replayed
        if len(self._unread) > _MOST_FRAMES_CAUGHT_UP:
            crowded = self._receiver.time.tick_at(self._unread[_MOST_FRAMES_CAUGHT_UP][2])
            reach = min(reach, max(crowded, self.tick + 3))
        if tick <= reach:
            self.counts["ticks_missed"] += len(self.missed)
            epoch.sleep_through(self.missed, self._actuation.applied)
            return True
        self.tick, self.missed, self._catching_up = reach, range(self.missed.start, reach + 1), True
        epoch.sleep_through(self.missed, self._actuation.applied)
        epoch.next_duty, epoch.due_ns = SAMPLE, self._schedule.start_ns(tick + 1)
        self.status = Status((Fault(Reason.CATCHING_UP, self.member.name),))
        if not told:
            epoch.housekeeping.send_heartbeat(tick, self._now_ns, Health.SETTLING)
        return False

    def _take_unread(self) -> list[Arrival]:
        """The frames of the ticks that we have reached."""
        frames, self._unread = self._unread, []
        if self._catching_up:
            end_ns = self.local_ns(self._schedule.start_ns(self.tick + 1))
            count = next((i for i, frame in enumerate(frames) if frame[2] >= end_ns), len(frames))
            frames, self._unread = frames[:count], frames[count:]
        return frames

    def _before_first_tick(self, now_ns: int) -> None:
        """Say that we listen, found a network, or count down to its tick 0."""
        receiver = self._receiver
        self.deadline_ns = now_ns + receiver.admission.pace_ns
        if receiver.epoch is None and receiver.admission.should_found(now_ns):
            receiver.time.found(now_ns, receiver.admission.countdown_ns)
            receiver.take_time(now_ns)
        if receiver.epoch is None:
            self._queue.expire(0, now_ns, 0)
            quota = self._boot_up_quota(now_ns)
            if quota and receiver.admission.boot_up_due(now_ns):
                fingerprint = self.protocol.short_fingerprint
                boot_up = Heartbeat(0, 0, Phase.LISTENING, fingerprint, self._nonce, 0)
                message = self.protocol.housekeeping[Kind.HEARTBEAT][self.member.rank]
                self._queue.push(message, boot_up, now_ns, quota)
        elif not self._life.joining:  # a joiner's first heartbeat waits for its first tick
            receiver.epoch.housekeeping.send(min(-1, receiver.time.tick_at(now_ns)), now_ns, 0)

    def _boot_up_quota(self, now_ns: int) -> Quota | None:
        """Half of the extras are left for when we have the time."""
        queue, ledger = self._queue, self._queue.ledger
        if queue.room(ledger.heartbeats, now_ns) > 0:
            return ledger.heartbeats
        return (
            ledger.extras
            if queue.room(ledger.extras, now_ns) > ledger.extras.most / 2 + 1
            else None
        )

    def _change_epoch(self, epoch: Epoch | None) -> None:
        self._epoch, self.estimate = epoch, None
        self._unread, self._catching_up = [], False
        self.epochs += epoch is not None
        self.tick = epoch.history.now if epoch else NEVER
        self.deadline_ns = self._now_ns + self._receiver.admission.pace_ns
        self._actuation.restart(from_x0=self._life.state is State.RUNNING)

    def _listening_status(self) -> Status:
        reason = Reason.CLOCK_UNSYNCHRONIZED if self._bus_up else Reason.BUS_DOWN
        return Status((Fault(Reason.JOINING, self.member.name), Fault(reason, self.member.name)))

    def _assess(self, epoch: Epoch) -> Status:
        time = self._receiver.time
        if time.master != self._master and time.master is not None:
            self._master = time.master
            name = self.protocol.network.agents[time.master].name
            self.notes.append(f"The time master is {name}.")
        devices = self._sampler.health | self._actuation.health
        bus_up = self.link_up and not self._queue.mute
        return epoch.health.assess(
            self.tick, devices, self._sampler.failed, bus_up, time.synchronized(self._now_ns)
        )

    def _retract(self, tick: int, message: Message) -> None:
        if self._epoch:
            self._epoch.retract(tick, message)

    def transmit(self, send: Send) -> None:
        """Then, if there is a `backlog`, wake us soon even if nothing is due."""
        if self.backlog or self._queue.waiting:
            self._queue.transmit(send, self._now_ns)
            self.backlog = bool(self._queue.waiting) and self._bus_up

    @property
    def _bus_up(self) -> bool:
        return self.link_up and not self._queue.mute

    @property
    def state(self) -> State:
        return self._life.state

    @property
    def safe_command(self) -> Vector:
        """The safe values of the actuators that we drive, if any."""
        return self._actuation.safe_values if self._actuation.controls else []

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
        updates, epoch = setpoint_updates(self.protocol, self.member, values), self._epoch
        if epoch is None or self.state is not State.RUNNING or not self._bus_up:
            raise EbseError(
                f"{self.member.name} is not in touch with the network ({self.status}), so the "
                "others would not learn of the change. Try again when it is."
            )
        tick = max(self.tick + (epoch.next_duty is SAMPLE), 0)
        if self._catching_up or (epoch.change and tick < epoch.change.effective_tick):
            return None
        epoch.change = SetpointChange(tick, updates)
        return epoch.change.effective_tick

    @property
    def change_was_heard(self) -> bool:
        """Whether a frame of each set-point of our last change has been seen on the wire."""
        change = self._epoch and self._epoch.change
        return bool(
            change and all(self._queue.was_echoed(m, change.tick) for m, _ in change.updates)
        )

    @property
    def settling(self) -> Settling | None:
        """At the last close: the wider bound that held, and the time left, if they are known."""
        return self._epoch.health.settling(self.tick, self.status) if self._epoch else None

    def local_ns(self, network_ns: int) -> int:
        return self._receiver.time.local_ns(network_ns)

    def diagnostics(self) -> Diagnostics:
        time = self._receiver.time
        return Diagnostics(
            state=self.state,
            master=time.master,
            running_peers=frozenset(self._epoch.peers.running if self._epoch else ()),
            frames_sent=self._queue.sent,
            readings_gated=self._sampler.gate.dropped if self._sampler.gate else Counter(),
            clock_offset_ns=time.clock.residual_ns if time.clock else None,
            clock_drift=time.clock.rate if time.clock else None,
        )
