"""One copy of the shared estimate, kept up from the frames of the others.

This is the receiving half of an agent, and all there is to a listener.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from enum import Enum, auto
from typing import NamedTuple

from ebse_can.core.delivery import Punctuality, Received, Reception, TransmitQueue
from ebse_can.core.estimation import History, Tick, Trigger
from ebse_can.core.membership import (
    CarryOn,
    Event,
    Fault,
    LifeCycle,
    Peer,
    Reason,
)
from ebse_can.core.node.bus_parts import parts_for
from ebse_can.core.protocol import Protocol
from ebse_can.core.reset import Jump, ResetResults
from ebse_can.wire.messages import HEARTBEAT_TICK_BITS, Health, Kind, Message, Phase
from ebse_can.wire.payloads import Data, Heartbeat, KeepAlive, Request, Sequenced
from ebse_can.wire.schedule import LEAD_TICKS, NEVER, unwrap

_CORRECTION = Kind.CORRECTION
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


class News(NamedTuple):
    """What may have added to the distance from the centralized estimate."""

    departures: list[Departure]
    jumps: list[Jump]
    frames_lost: bool  # for good
    breach: int | None  # the last tick at which our own frames were not enough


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
        parts = parts_for(self._schedule)
        self.peers, self.traffic = parts.consumer(protocol, rank), parts.traffic(self._schedule)
        self.reception = Reception(protocol, counts)
        self.punctuality = Punctuality(self._schedule)
        self.agreement = parts.agreement(
            protocol, life, self.history, self.peers, self.reception, counts
        )
        self.results = ResetResults(
            protocol, life, self.history, self.agreement, counts, self._listen_only
        )
        carries_on = protocol.network.file.safety.carry_on
        self._carry_on = CarryOn(protocol.network) if carries_on else None
        self._closed = NEVER  # the last tick that the agent acted on
        self._departures: list[Departure] = []
        self._frames_lost = False

    def _settle(self, tick: Tick) -> None:
        if self._on_settled and tick.number >= self.results.valid_from:
            self._on_settled(tick)

    def on_sequenced(
        self, message: Message, payload: Sequenced, arrival: int, stamp_ns: int
    ) -> None:
        """A frame goes into its own tick, however late it is. `History.replay` does the rest."""
        sender, tick = message.sender, unwrap(payload.tick, self._tick_mask, arrival)
        peer = self.peers.by_rank[sender]
        if message.kind is _CORRECTION:  # a twin holds up others too
            self.traffic.on_correction_ended(stamp_ns)
        if not peer.admitted or (arrival > peer.deadline + 1 and not self._can_date(peer, arrival)):
            self._on_not_admitted(sender, arrival)
        elif tick < self.history.oldest:
            self._counts["dropped_too_old"] += 1
        elif not self.reception.sequences[sender].accept_if_next(payload.seq, tick):
            for frame in self.reception.accept_other(Received(message, payload, tick), arrival):
                self._use(*frame)
        else:
            self._use(message, payload, tick)
            is_overdue = tick + message.is_input <= self._closed
            if message.is_data and (is_overdue or self.punctuality.late_shares):
                self._time_frame(message, tick, stamp_ns)

    def _can_date(self, peer: Peer, arrival: int) -> bool:
        """An unheard peer's frames count for as long as their ticks cannot have wrapped around."""
        silent_ticks = arrival - self._last_seen(peer).last_tick
        return peer.rank in self.peers.unheard and silent_ticks + LEAD_TICKS < self._tick_mask

    def _on_not_admitted(self, sender: int, arrival: int) -> None:
        self._counts["dropped_sender_not_admitted"] += 1
        self.peers.on_not_admitted(sender, arrival)

    def _use(self, message: Message, payload: Sequenced, tick: int) -> None:
        if not isinstance(payload, Data):
            self.results.on_frame(message.sender, tick, payload)
        elif tick >= self.history.oldest:
            self.history.put(tick, message, payload.values)
            if message.kind is _CORRECTION:
                more = self._protocol.rule.owes_more(payload.values)
                self.traffic.on_correction(message.sender, tick, more)

    def _time_frame(self, message: Message, tick: int, stamp_ns: int) -> None:
        """An input is first needed at the next tick's close, and says nothing of the window."""
        needed = tick + message.is_input
        late = needed <= self._closed and self._since_close_ns(needed, stamp_ns) > 0
        if message.kind is Kind.SETPOINT or (message.is_input and not late):
            return
        if late:
            self._counts["frames_late"] += 1
            ended = self._schedule.tick_at(self._network_ns(stamp_ns))
            if self.traffic.explains_late(ended, message.is_input):
                return
        if self.punctuality.on_frame(message.sender, late):
            self.peers.ask_in_doubt(message.sender, self.history.now)  # a prompt answer clears it

    def _time_heartbeat(self, sender: int, tick: int, stamp_ns: int) -> None:
        """It left at the close. How long it took is how long a measurement would, less queueing."""
        schedule, took_ns = self._schedule, self._since_close_ns(tick, stamp_ns)
        late = took_ns > schedule.late_heartbeat_ns
        if sender in self.punctuality.late_shares and took_ns <= schedule.window_ns:
            self.punctuality.on_frame(sender, late=False)
            ask_again = sender in self.punctuality.late_shares
        else:
            ask_again = late and self.punctuality.on_frame(sender, late)
        if ask_again:
            self.peers.ask_in_doubt(sender, self.history.now + 1)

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
                # It ran while we were not taking its frames. An input shows only in the next tick.
                self.agreement.mark_diverged(arrival + 1)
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
        self.traffic.forget(departure.rank)
        if not (self._listen_only or self.life.joining):
            self._departures.append(departure)

    def presume_running(self, sender: int, seq: int, tick: int) -> None:
        """For a listener in mid-run: admit a peer before its heartbeat has come."""
        peer = self.peers.by_rank[sender]
        if peer.heard < 0 and tick >= peer.heard:
            self.peers.on_heartbeat(peer, tick, Phase.RUNNING, 0)
            self.reception.open(sender, seq, tick)

    def close(self, tick: int, now_ns: int, queue: TransmitQueue) -> None:
        """The agent acts on this tick now, so any frame of it that is still to come is late."""
        self._closed = tick
        self.history.replay()
        if self.results.adopting:
            self.results.review()
        self.traffic.review(tick, now_ns, queue, self.history.breached == tick)
        loss_tick = max(self.peers.missed_tick, self.reception.loss_seen)
        self.traffic.note_loss(tick, loss_tick, self.peers.outage_tick)

    def take_news(self) -> News:
        """All since the last call."""
        jumps, breach = self.results.take_jumps(), self.history.take_breach()
        news = News(self._departures, jumps, self._frames_lost, breach)
        self._departures, self._frames_lost = [], False
        return news

    def review(self, now: int) -> list[Request]:
        """Notice lost frames and lost peers, and return the requests to send."""
        requests, lost_until = self.reception.review(now, self.results.superseded_until)
        running = self.peers.running
        timed_out, overdue = self.peers.review(now, self.reception)
        for rank in timed_out:
            if rank in running:
                self._depart(self._last_seen(self.peers.by_rank[rank]))
            lost_until = now if self.reception.close(rank) else lost_until
        if lost_until > self.results.last_result:  # or the result has made up for them
            self._counts["repairs_failed"] += 1
            self._frames_lost = not self.life.joining
            self.agreement.mark_diverged(lost_until)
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
            or self.agreement.divergence
            or self.agreement.other_gains
            or self.life.isolated
            or self.results.jumps
            or self.history.behind
            or self._frames_lost
            or self.traffic.congested
            or self.punctuality.late_shares
            or self.punctuality.late_since_close
        )

    def faults(
        self, name: str, own: list[Fault], own_failures: Mapping[int, int], ours_missing: bool
    ) -> list[Fault]:
        """`own`, what this copy knows against itself, and what it has heard against the others."""
        if self.life.joining:
            return [*own, Fault(Reason.JOINING, name)]
        faults, agents = own + self.peers.faults, self._protocol.network.agents
        if self.life.isolated and self.peers.running:
            faults.append(Fault(Reason.JOINING, name))
        if self.reception.with_gaps or ours_missing:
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
