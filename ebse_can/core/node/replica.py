"""One copy of the shared estimate, kept up from the frames of the others.

This is the receiving half of an agent, and all there is to a listener.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from enum import Enum, auto
from typing import NamedTuple

from ebse_can.core.delivery import SEQUENCE_MASK, Congestion, Punctuality, Received, Reception
from ebse_can.core.estimation import History, Tick, Trigger
from ebse_can.core.membership import (
    CarryOn,
    Event,
    Fault,
    HeartbeatConsumer,
    LifeCycle,
    Peer,
    Reason,
)
from ebse_can.core.protocol import Protocol
from ebse_can.core.reset import Agreement, ResetResults
from ebse_can.wire.messages import HEARTBEAT_TICK_BITS, Health, Kind, Message, Phase
from ebse_can.wire.payloads import Data, Heartbeat, KeepAlive, Request, Sequenced
from ebse_can.wire.schedule import NEVER, unwrap

_HEARTBEAT_MASK = (1 << HEARTBEAT_TICK_BITS) - 1


class Hearing(Enum):
    """What a heartbeat turned out to be."""

    OFF_TIME = auto()  # stale, or on another time than ours
    ADMITTED = auto()
    KNOWN = auto()


class Departure(NamedTuple):
    """A peer stopped running: when we last heard it, and how it was then."""

    rank: int
    last_tick: int
    health: int


class Replica:
    """An *arrival* is the tick during which a frame came.

    A listener has no `rank` or `trigger`. Nor has it `network_ns`, to tell a stamp's network time.
    """

    def __init__(
        self,
        protocol: Protocol,
        life: LifeCycle,
        first_tick: int,
        counts: Counter[str],
        on_settled: Callable[[Tick], None] | None,
        rank: int | None = None,
        trigger: Trigger | None = None,
        network_ns: Callable[[int], int] = int,
    ) -> None:
        self._protocol, self._schedule = protocol, protocol.schedule
        self._counts, self._on_settled, self._network_ns = counts, on_settled, network_ns
        self._tick_mask = protocol.tick_mask
        self._listen_only, self.life = rank is None, life
        life.on(Event.TOOK_TIME_BEFORE_START if first_tick < 0 else Event.TOOK_RUNNING_TIME)
        settle = self._settle if on_settled else None
        self.history = History(
            protocol.rule, self._schedule.history_ticks, max(0, first_tick), trigger, settle
        )
        self.peers = HeartbeatConsumer(protocol, rank)
        self.reception = Reception(protocol, counts)
        self.punctuality = Punctuality(self._schedule.overbooked)
        self.congestion = Congestion(self._schedule) if self._schedule.overbooked else None
        self.agreement = Agreement(protocol, life, self.history, self.peers, self.reception, counts)
        self.results = ResetResults(
            protocol, life, self.history, self.agreement, counts, self._listen_only
        )
        carries_on = protocol.network.file.safety.carry_on
        self._carry_on = CarryOn(protocol.network) if carries_on else None
        self.closed = NEVER  # the last tick that the agent acted on
        self.congested = False
        self.ours_missing = False  # the others triggered without a frame that we count
        self.unheeded: dict[
            int, int
        ] = {}  # by sender: when we last dropped a frame as not admitted
        self._to_probe: set[int] = set()
        # News for the agent's health monitor, which clears them.
        self.departures: list[Departure] = []
        self.frames_lost = False

    def _settle(self, tick: Tick) -> None:
        if self._on_settled and tick.number >= self.results.valid_from:
            self._on_settled(tick)

    def on_data(self, message: Message, payload: Data, arrival: int, stamp_ns: int) -> None:
        """Tuned: `on_sequenced` for the expected frame of this tick or the last, on time."""
        sender, sequence = message.sender, self.reception.sequences.get(message.sender)
        seq, low, values = payload
        age = (arrival - low) & self._tick_mask
        tick = arrival - age
        if (
            sequence is None
            or seq != sequence.expected & SEQUENCE_MASK
            or age > 1
            or tick + message.is_input <= self.closed
            or tick < self.history.oldest
            or arrival > self.peers.by_rank[sender].deadline
            or self.congestion
            or self.punctuality.late_shares
        ):
            self.on_sequenced(message, payload, arrival, stamp_ns)
            return
        sequence.expected += 1
        if tick > sequence.newest:
            sequence.newest = tick
        self.history.put(tick, message, values)

    def on_sequenced(
        self, message: Message, payload: Sequenced, arrival: int, stamp_ns: int
    ) -> None:
        """A frame goes into its own tick, however late it is. `History.replay` does the rest."""
        sender, tick = message.sender, unwrap(payload.tick, self._tick_mask, arrival)
        peer = self.peers.by_rank[sender]
        if self.congestion and message.kind is Kind.CORRECTION:  # a twin holds up others too
            self.congestion.last_correction_ns = stamp_ns
        if not peer.admitted or arrival > peer.deadline + 1:
            self._on_not_admitted(sender, arrival)
        elif tick < self.history.oldest:
            self._counts["dropped_too_old"] += 1
        elif not self.reception.accept_next(sender, payload.seq, tick):
            for frame in self.reception.accept_other(Received(message, payload, tick), arrival):
                self._use(*frame)
        else:
            self._use(message, payload, tick)
            if message.is_data:
                self._time_frame(message, tick, stamp_ns)

    def _on_not_admitted(self, sender: int, arrival: int) -> None:
        self._counts["dropped_sender_not_admitted"] += 1
        self.unheeded[sender] = arrival
        if self._schedule.keep_alives:  # its next heartbeat may be far off
            self._to_probe.add(sender)
            self.peers.next_review = min(self.peers.next_review, arrival)

    def _use(self, message: Message, payload: Sequenced, tick: int) -> None:
        if not isinstance(payload, Data):
            self.results.on_frame(message.sender, tick, payload)
        elif tick >= self.history.oldest:
            self.history.put(tick, message, payload.values)
            if self.congestion and message.kind is Kind.CORRECTION:
                more = self._protocol.rule.owes_more(payload.values)
                self.congestion.on_correction(message.sender, tick, more)

    def _time_frame(self, message: Message, tick: int, stamp_ns: int) -> None:
        """An input is first needed at the next tick's close, and says nothing of the window."""
        needed = tick + message.is_input
        late = needed <= self.closed and self._since_close_ns(needed, stamp_ns) > 0
        if message.kind is Kind.SETPOINT or (message.is_input and not late):
            return
        self._counts["frames_late"] += late
        if late and self.congestion:
            ended = self._schedule.tick_at(self._network_ns(stamp_ns))
            (self.congestion.suspect if message.is_input else self.congestion.on_late)(ended)
            if self.congested or message.is_input:
                return
        if self.punctuality.on_frame(message.sender, late) and not self.congestion:
            self.peers.probe(message.sender, self.history.now)  # a prompt answer clears it

    def _time_heartbeat(self, sender: int, tick: int, stamp_ns: int) -> None:
        """It left at the close. How long it took is how long a measurement would, less queueing."""
        schedule, took_ns = self._schedule, self._since_close_ns(tick, stamp_ns)
        late = took_ns > schedule.window_ns + schedule.close_ns + schedule.housekeeping_ns
        if sender in self.punctuality.late_shares and took_ns <= schedule.window_ns:
            self.punctuality.on_frame(sender, late=False)
            ask_again = sender in self.punctuality.late_shares
        else:
            ask_again = late and not self.congestion and self.punctuality.on_frame(sender, late)
        if ask_again and not self.congestion:
            self.peers.probe(sender, self.history.now + 1)

    def _since_close_ns(self, tick: int, stamp_ns: int) -> int:
        return self._network_ns(stamp_ns) - self._schedule.start_ns(tick) - self._schedule.window_ns

    def on_heartbeat(
        self, sender: int, heartbeat: Heartbeat, arrival: int, stamp_ns: int
    ) -> Hearing:
        tick, peer = unwrap(heartbeat.tick, _HEARTBEAT_MASK, arrival), self.peers.by_rank[sender]
        # From a peer that we follow, a heartbeat may have waited longer for the bus.
        followed = peer.admitted and peer.phase == heartbeat.phase and tick >= peer.heard
        if arrival - tick > (
            self._schedule.stale_ticks if followed else self._schedule.probe_ticks
        ):
            self._counts["dropped_off_time"] += 1
            return Hearing.OFF_TIME
        if followed and tick >= 0 and arrival - tick > self._schedule.late_ticks:
            self.peers.on_late_heartbeat(arrival, arrival - tick)
        admits = tick >= peer.heard and self._take_heartbeat(peer, heartbeat, tick, arrival)
        if heartbeat.phase == Phase.RUNNING and tick >= 0 and not self._listen_only:
            self._time_heartbeat(sender, tick, stamp_ns)
        if heartbeat.phase == Phase.RUNNING:
            if admits and tick >= 0:
                self.agreement.mark_diverged(arrival)  # it ran while we were not taking its frames
            elif not heartbeat.health & Health.REPAIRING:
                self.agreement.compare(sender, tick, heartbeat.check)
        return Hearing.ADMITTED if admits else Hearing.KNOWN

    def _take_heartbeat(self, peer: Peer, heartbeat: Heartbeat, tick: int, arrival: int) -> bool:
        was_running, last_seen = peer.rank in self.peers.running, self._last_seen(peer)
        admits = self.peers.on_heartbeat(peer, tick, heartbeat.phase, heartbeat.health)
        if was_running and (admits or heartbeat.phase != Phase.RUNNING):
            self._depart(last_seen)
        if admits:
            self.reception.open(peer.rank, heartbeat.seq, tick)
        else:
            for frame in self.reception.on_heartbeat(peer.rank, heartbeat.seq, tick, arrival):
                self._use(*frame)
        return admits

    def on_keep_alive(self, sender: int, keep_alive: KeepAlive, arrival: int) -> None:
        """It has no tick, so its sequence number can only be held against the newest frame."""
        peer = self.peers.by_rank[sender]
        if sender in self.peers.running and arrival <= peer.deadline:
            if self.reception.differs(sender, keep_alive.seq):  # or it is not the peer's at all
                self.reception.on_loss(arrival)
                self.peers.probe(sender, arrival)
                return
            self.peers.keep_alive(peer, arrival - 1)
            if sender in self.punctuality.late_shares:  # only a heartbeat can be timed
                self.peers.probe(sender, arrival)
        elif not peer.admitted:
            self._on_not_admitted(sender, arrival)

    def _last_seen(self, peer: Peer) -> Departure:
        last_tick = max(peer.alive, self.reception.newest_tick(peer.rank))
        return Departure(peer.rank, last_tick, peer.health)

    def _depart(self, departure: Departure) -> None:
        self.punctuality.forget(departure.rank)
        self.agreement.forget(departure.rank)
        if self.congestion:
            self.congestion.forget(departure.rank)
        if not (self._listen_only or self.life.joining):
            self.departures.append(departure)

    def presume_running(self, sender: int, seq: int, tick: int) -> None:
        """For a listener in mid-run: admit a peer before its heartbeat has come."""
        peer = self.peers.by_rank[sender]
        if peer.heard < 0 and tick >= peer.heard:
            self.peers.on_heartbeat(peer, tick, Phase.RUNNING, 0)
            self.reception.open(sender, seq, tick)

    def review(self, now: int) -> list[Request]:
        """Notice lost frames and lost peers, and return the requests to send."""
        requests, lost_until = self.reception.review(now, self.results.last_result)
        running = self.peers.running
        for rank in running if self._schedule.keep_alives else ():
            self.peers.keep_alive(self.peers.by_rank[rank], self.reception.newest_tick(rank))
        lost, overdue = self.peers.review(now)
        for rank in lost:
            if rank in running:
                self._depart(self._last_seen(self.peers.by_rank[rank]))
            lost_until = now if self.reception.close(rank) else lost_until
        if lost_until > self.results.last_result:  # or the result has made up for them
            self._counts["repairs_failed"] += 1
            self.frames_lost = not self.life.joining
            self.agreement.mark_diverged(lost_until)
        overdue += sorted(self._to_probe)
        self._to_probe.clear()
        return requests + [Request(self._protocol.tag, rank, 0, 0) for rank in overdue]

    @property
    def last_tick(self) -> int:
        """The latest tick at which any peer is known to have run."""
        return max(
            peer.heard - 1 if peer.phase == Phase.LEAVING else self._last_seen(peer).last_tick
            for peer in self.peers.by_rank.values()
        )

    def is_quiet(self) -> bool:
        """A quick test that there is neither a fault nor news, as on nearly every tick."""
        return self.history.breached is None and not (
            self.peers.faults
            or self.reception.with_gaps
            or self.ours_missing
            or self.agreement.divergence
            or self.agreement.other_gains
            or self.life.isolated
            or self.results.jumps
            or self.history.behind
            or self.frames_lost
            or self.congested
            or self.punctuality.late_shares
            or self.punctuality.late_since_close
        )

    def faults(self, name: str, own: list[Fault], own_failures: Mapping[int, int]) -> list[Fault]:
        """`own`, what this copy knows against itself, and what it has heard against the others."""
        if self.life.joining:
            return [*own, Fault(Reason.JOINING, name)]
        faults, agents = own + self.peers.faults, self._protocol.network.agents
        if self.life.isolated and self.peers.running:
            faults.append(Fault(Reason.JOINING, name))
        if self.reception.with_gaps or (self.ours_missing and not self.congested):
            faults.append(Fault(Reason.FRAMES_MISSING, name))
        if self.history.behind:
            faults.append(Fault(Reason.CATCHING_UP, name))
        if self.agreement.divergence:
            faults.append(Fault(Reason.ESTIMATES_DIFFER, name))
        faults += [Fault(Reason.GAINS_DIFFER, agents[r].name) for r in self.agreement.other_gains]
        if self._carry_on:
            failures = {**self.peers.failures(), **own_failures}
            return self._carry_on.apply(faults, failures, self.peers.lost)
        return faults
