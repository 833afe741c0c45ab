"""An agent's place on the bus: from listening, through taking a time, to running among peers.

Every frame that arrives is checked here and handed to the part that it is for.
"""

from collections import Counter, deque
from collections.abc import Callable, Iterable

from ebse_can.core.chores import Chores
from ebse_can.core.door import Door
from ebse_can.core.outbox import Outbox
from ebse_can.core.protocol import Protocol
from ebse_can.core.replica import Replica
from ebse_can.core.rules import Trigger
from ebse_can.core.tick import Tick
from ebse_can.core.timekeeper import Timekeeper
from ebse_can.network.model import Member
from ebse_can.wire.codec import Values
from ebse_can.wire.frame import Arrival
from ebse_can.wire.messages import Kind, Message, Phase

_FOUNDING_PACES = 10
_LEAST_FOUNDING_NS = 150_000_000
_MOST_REQUESTS_KEPT = 64
_SYNC, _REQUEST, _HEARTBEAT = Kind.SYNC, Kind.REQUEST, Kind.HEARTBEAT


class Presence:
    """`replica`, `trigger` and `chores` belong to one time, and are made anew when it changes."""

    trigger: Trigger
    chores: Chores

    def __init__(
        self,
        protocol: Protocol,
        member: Member,
        outbox: Outbox,
        counts: Counter[str],
        notes: deque[str],
        now_ns: int,
        nonce: int,
        wait_s: float,
        on_settled: Callable[[Tick], None] | None,
    ) -> None:
        self._protocol, self._schedule, self._member = protocol, protocol.schedule, member
        self._outbox, self._counts, self._notes = outbox, counts, notes
        self._nonce, self._wait_s, self._on_settled = nonce, wait_s, on_settled
        self._rank, self._by_id, self._decoders = (
            member.rank,
            protocol.by_id,
            protocol.codec.decoders,
        )
        self._master: int | None = None
        self._company_tick = 0
        self.replica: Replica | None = None
        self.start_over(now_ns)

    def start_over(self, now_ns: int) -> None:
        self.door = Door(self._protocol, self._member, now_ns, self._wait_s, self._notes)
        self.timekeeper = Timekeeper(self._protocol, self._rank)
        self._leave_time()

    def _leave_time(self) -> None:
        if self.replica:
            self.replica.history.flush(self.replica.history.now)
            self._counts["rejoins"] += 1
        self.replica = None
        self._outbox.forget()

    def _take_time(self, now_ns: int) -> None:
        self._leave_time()
        protocol, tick = self._protocol, self._tick_at(now_ns)
        self.trigger = protocol.rule.trigger(self._member, self._schedule.history_ticks + 2)
        self.replica = Replica(
            protocol, self._rank, tick + (tick >= 0), self._counts, self.trigger, self._on_settled
        )
        self.chores = Chores(
            protocol, self._rank, self._nonce, self.replica, self.timekeeper, self._outbox
        )
        self._company_tick = tick

    def _tick_at(self, local_ns: int) -> int:
        assert self.timekeeper.clock is not None
        return self._schedule.tick_at(self.timekeeper.clock.network_ns(local_ns))

    @property
    def phase(self) -> Phase:
        if self.replica is None:
            return Phase.LISTENING
        return Phase.JOINING if self.replica.blank else Phase.RUNNING

    def prepare(self, now_ns: int) -> None:
        """Before there are ticks: say hello, found a network, or count down to its tick 0."""
        if self.replica is None and self.door.should_found(now_ns):
            lead_ns = max(_FOUNDING_PACES * self.door.pace_ns, _LEAST_FOUNDING_NS)
            self.timekeeper.found(now_ns, lead_ns)
            self._take_time(now_ns)
        if self.replica:
            if not self.replica.blank:  # a joiner's first heartbeat waits for its first tick
                self.chores.do(min(-1, self._tick_at(now_ns)), now_ns, 0)
            return
        self._outbox.expire(0, now_ns, 0)
        if self.door.hello_due(now_ns):
            hello = 0, int(Phase.LISTENING), self._protocol.short_fingerprint, self._nonce, 0
            self._outbox.push(self._protocol.chores[_HEARTBEAT][self._rank], None, hello, now_ns)

    def review(self, tick: int, now_ns: int) -> None:
        """At each close: notice who is gone, and who must lead."""
        replica = self.replica
        assert replica is not None
        peers, timekeeper = replica.peers, self.timekeeper
        if peers.is_due(tick):
            self.chores.review(tick)
        timekeeper.review(tick, now_ns, peers, not replica.blank)
        if peers.running:
            self._company_tick = tick
        elif peers.by_rank and not replica.blank and not replica.isolated and not peers.admitted:
            replica.isolate()
        if timekeeper.master != self._master and timekeeper.master is not None:
            self._master = timekeeper.master
            name = self._protocol.network.agents[self._master].name
            self._notes.append(f"The time master is {name}.")

    def receive(self, arrivals: Iterable[Arrival], now_ns: int) -> None:
        by_id, decoders, replica = self._by_id, self._decoders, self.replica
        # Nearly every frame came within the last tick, and needs no look at the clock.
        recent_ns = now_ns - self._schedule.period_ns
        now = replica.history.now if replica else -1
        if replica and replica.blank and now - self._company_tick > self._schedule.history_ticks:
            self.start_over(now_ns)  # the network that we were joining is gone
            replica = None
        for frame_id, data, stamp_ns, own in arrivals:
            message = by_id.get(frame_id)
            if message is None:
                self._counts["dropped_foreign"] += 1
                continue
            kind = message.kind
            if own:
                self._outbox.on_echo(frame_id, data, now_ns)
                if kind is _SYNC and (values := decoders[message](data)):
                    self.timekeeper.on_echo(values, stamp_ns)
            elif (values := decoders[message](data)) is None:
                self._counts["dropped_malformed"] += 1
            elif kind is _HEARTBEAT:
                self._on_heartbeat(message.sender, values, stamp_ns, now_ns)
                replica = self.replica
            elif message.sender == self._rank:
                self._counts["dropped_own_id"] += 1
            elif kind is _SYNC or kind is _REQUEST:
                self._on_tagged(message, values, stamp_ns, now_ns)
                if self.replica is not replica:
                    replica, now = self.replica, -1
            elif replica:
                arrival = now if stamp_ns > recent_ns and now >= 0 else self._tick_at(stamp_ns)
                replica.on_sequenced(message, values, arrival)
            else:
                self._counts["dropped_no_time"] += 1

    def _on_tagged(self, message: Message, values: Values, stamp_ns: int, now_ns: int) -> None:
        replica, sender = self.replica, message.sender
        admitted = replica and replica.peers.by_rank[sender].sequence
        stranger = not admitted and self.door.is_stranger(sender, stamp_ns)
        if values[0] != self._protocol.tag or stranger:
            self._counts["dropped_wrong_fingerprint"] += 1
        elif message.kind is _SYNC:
            if replica is None and self.door.twin_nearby(now_ns):
                return
            if replica and self.timekeeper.leading:
                self.timekeeper.greet(replica.history.now)
            if self.timekeeper.on_sync(
                sender, values, stamp_ns, bool(replica and replica.isolated)
            ):
                self._take_time(now_ns)
        elif replica:
            _, target, first, wanted = values
            if wanted:
                replica.loss_seen = replica.history.now
            if target == self._rank and not wanted:
                self.chores.beat_wanted = True
            elif target == self._rank and len(self.chores.asked) < _MOST_REQUESTS_KEPT:
                self.chores.asked[first, wanted] = None

    def _on_heartbeat(self, sender: int, values: Values, stamp_ns: int, now_ns: int) -> None:
        _, _, phase, fingerprint, nonce, _ = values
        replica = self.replica
        if replica and phase in (Phase.LISTENING, Phase.JOINING):
            self.chores.beat_wanted = True  # a newcomer must learn who is here
        if fingerprint != self._protocol.short_fingerprint:
            self._counts["dropped_wrong_fingerprint"] += 1
            our_side = len(replica.peers.running) + (not replica.blank) if replica else 0
            self.door.on_stranger(sender, fingerprint, phase, stamp_ns, our_side)
        elif sender == self._rank:
            if self.door.on_twin(phase, nonce, stamp_ns, (self.phase, self._nonce)):
                self._notes.append("Another running agent has our id. Both start again.")
                self.start_over(now_ns)
        elif replica is None:
            self.door.on_peer(sender, phase, stamp_ns)
        else:
            self._on_peer(replica, sender, values, self._tick_at(stamp_ns))

    def _on_peer(self, replica: Replica, sender: int, values: Values, arrival: int) -> None:
        phase = values[2]
        if phase == Phase.LISTENING:
            replica.peers.doubt(sender, arrival)
            self.timekeeper.greet(arrival)
            return
        admitted = replica.on_heartbeat(sender, values, arrival)
        if admitted is None:
            self.timekeeper.greet(arrival)
        elif admitted:
            self.chores.beat_wanted = True
            if arrival >= 0:
                self.timekeeper.hurry(arrival)
