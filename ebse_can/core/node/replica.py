"""One copy of the shared estimate, kept up from the frames of the others.

This is the receiving half of an agent, and all there is to a listener.
"""

from collections import Counter
from collections.abc import Callable
from enum import Enum, auto

from ebse_can.core.delivery import Reception
from ebse_can.core.estimation import History, Tick, Trigger
from ebse_can.core.membership import Event, Fault, HeartbeatConsumer, LifeCycle, Reason
from ebse_can.core.protocol import Protocol
from ebse_can.core.reset import Agreement, ResetResults
from ebse_can.wire.messages import HEARTBEAT_TICK_BITS, Health, Message, Phase
from ebse_can.wire.payloads import Data, Heartbeat, Request, Sequenced
from ebse_can.wire.schedule import unwrap

_HEARTBEAT_MASK = (1 << HEARTBEAT_TICK_BITS) - 1


class Hearing(Enum):
    """What a heartbeat turned out to be."""

    OFF_TIME = auto()  # stale, or on another time than ours
    ADMITTED = auto()
    KNOWN = auto()


class Replica:
    """`rank` is None for a listener. An *arrival* is the tick during which a frame came."""

    def __init__(
        self,
        protocol: Protocol,
        rank: int | None,
        life: LifeCycle,
        first_tick: int,
        counts: Counter[str],
        trigger: Trigger | None = None,
        on_settled: Callable[[Tick], None] | None = None,
    ) -> None:
        self._protocol, self._schedule = protocol, protocol.schedule
        self._counts, self._on_settled = counts, on_settled
        self.life = life
        life.on(Event.TOOK_TIME_BEFORE_START if first_tick < 0 else Event.TOOK_RUNNING_TIME)
        settle = self._settle if on_settled else None
        self.history = History(
            protocol.rule, self._schedule.history_ticks, max(0, first_tick), trigger, settle
        )
        self.peers = HeartbeatConsumer(protocol, rank)
        self.reception = Reception(protocol, counts)
        self.agreement = Agreement(protocol, life, self.history, self.peers, self.reception, counts)
        self.results = ResetResults(
            protocol, life, self.history, self.agreement, counts, listen_only=rank is None
        )

    def _settle(self, tick: Tick) -> None:
        if self._on_settled and tick.number >= self.results.valid_from:
            self._on_settled(tick)

    def on_sequenced(self, message: Message, payload: Sequenced, arrival: int) -> None:
        """A frame goes into its own tick, however late it is. `History.replay` does the rest."""
        sender, tick = message.sender, unwrap(payload.tick, self._protocol.tick_mask, arrival)
        peer = self.peers.by_rank[sender]
        if not peer.admitted or arrival > peer.deadline + 1:
            self._counts["dropped_sender_not_admitted"] += 1
        elif tick < self.history.oldest:
            self._counts["dropped_too_old"] += 1
        elif self.reception.accept(sender, payload.seq, tick, arrival):
            if isinstance(payload, Data):
                self.history.put(tick, message, payload.values)
            else:
                self.results.on_frame(sender, tick, payload)

    def on_heartbeat(self, sender: int, heartbeat: Heartbeat, arrival: int) -> Hearing:
        tick, peer = unwrap(heartbeat.tick, _HEARTBEAT_MASK, arrival), self.peers.by_rank[sender]
        if arrival - tick > self._schedule.probe_ticks:
            self._counts["dropped_off_time"] += 1
            return Hearing.OFF_TIME
        admits = False
        if tick >= peer.heard:
            admits = self.peers.on_heartbeat(peer, tick, heartbeat.phase, heartbeat.health)
            if admits:
                self.reception.open(sender, heartbeat.seq, tick)
            else:
                self.reception.on_heartbeat(sender, heartbeat.seq, tick, arrival)
        if sender in self.reception.with_gaps:
            self.reception.loss_seen = arrival
        if heartbeat.phase == Phase.RUNNING:
            if admits and tick >= 0:
                self.agreement.mark_diverged(arrival)  # it ran while we were not taking its frames
            elif not heartbeat.health & Health.REPAIRING:
                self.agreement.compare(sender, tick, heartbeat.check)
        return Hearing.ADMITTED if admits else Hearing.KNOWN

    def presume_running(self, sender: int, seq: int, tick: int) -> None:
        """For a listener in mid-run: admit a peer before its heartbeat has come."""
        peer = self.peers.by_rank[sender]
        if peer.heard < 0 and tick >= peer.heard:
            self.peers.on_heartbeat(peer, tick, Phase.RUNNING, 0)
            self.reception.open(sender, seq, tick)

    def review(self, now: int) -> list[Request]:
        """Notice lost frames and lost peers, and return the requests to send."""
        requests, frames_lost = self.reception.review(now)
        lost, overdue = self.peers.review(now)
        for rank in lost:
            frames_lost |= self.reception.close(rank)
        if frames_lost:
            self._counts["repairs_failed"] += 1
            self.agreement.mark_diverged(now)
        return requests + [Request(self._protocol.tag, rank, 0, 0) for rank in overdue]

    @property
    def last_tick(self) -> int:
        """The latest tick at which any peer is known to have run."""
        return max(
            peer.heard - 1
            if peer.phase == Phase.LEAVING
            else max(peer.heard, self.reception.newest_tick(peer.rank))
            for peer in self.peers.by_rank.values()
        )

    @property
    def has_faults(self) -> bool:
        """A quick test; `faults` may still find none."""
        own = self.agreement.divergence or self.reception.with_gaps or self.life.isolated
        return bool(own or self.peers.faults)

    def faults(self, name: str) -> list[Fault]:
        """What this copy knows against itself, and has heard against the others."""
        if self.life.joining:
            return [Fault(Reason.JOINING, name)]
        faults = self.peers.faults.copy()
        if self.life.isolated and self.peers.running:
            faults.append(Fault(Reason.JOINING, name))
        if self.reception.with_gaps:
            faults.append(Fault(Reason.FRAMES_MISSING, name))
        if self.agreement.divergence:
            faults.append(Fault(Reason.ESTIMATES_DIFFER, name))
        return faults
