"""The heartbeat consumer. It alone decides that a peer is admitted, overdue or lost.

Silence is evidence of death only on a bus that would have brought us the peer's heartbeats. While
heartbeats come late or go missing, a silent peer is only *unheard*: it keeps its place and role.
"""

from dataclasses import dataclass
from itertools import chain

from ebse_can.core.delivery import Reception
from ebse_can.core.estimation import Outlook
from ebse_can.core.membership.status import Fault, Reason, faults_of
from ebse_can.core.protocol import Protocol
from ebse_can.wire.messages import SENSOR_FLAGS, Health, Phase
from ebse_can.wire.schedule import NEVER, SETTLED_TICKS

_OVERDUE_TICKS = 2
_RESTART_TICKS = 10
MOST_OVERDUE_BY_CHANCE = 2


@dataclass(slots=True)
class Peer:
    """All times are ticks. Frames of a peer that is not `admitted` are dropped."""

    rank: int
    admitted: bool = False
    phase: int = Phase.LEAVING
    health: int = 0
    booted: bool = False  # it has been heard to start anew since its last heartbeat
    failed_groups: int = 0  # a mask, if it has said which of its sensors have failed
    outlook: Outlook | None = None  # as of its last heartbeat, if it told one
    next_outlook: Outlook | None = None  # told for the heartbeat that follows
    heard: int = NEVER  # its last heartbeat
    alive: int = NEVER  # that, or what stands in for one
    dropped: int = NEVER  # when a frame of its was last dropped, as it was not admitted
    asking_since: int = NEVER  # when it was admitted, or began to want a reset while running
    probe_at: int = NEVER  # when to ask it for a heartbeat
    deadline: int = NEVER  # it is unheard or lost after this


class HeartbeatConsumer:
    def __init__(self, protocol: Protocol, own_rank: int | None) -> None:
        self._schedule, self._agents = protocol.schedule, protocol.network.agents
        self._followers = protocol.network.followers
        self.by_rank = {a.rank: Peer(a.rank) for a in self._agents if a.rank != own_rank}
        self._overdue_ticks = (
            self._schedule.timeout_ticks - self._schedule.probe_ticks + _OVERDUE_TICKS
        )
        self._round_ticks = self._schedule.heartbeat_ticks + self._schedule.probe_ticks
        self._calm_ticks = self._round_ticks  # after a late heartbeat, until the bus counts as free
        self.next_review = 0
        self.lost = {r for r in self.by_rank if self._agents[r].speaks}  # they give peer_lost
        self.running: set[int] = set()  # a new set after each change of a peer
        self.masters: set[int] = set()
        self.unheard: set[int] = set()
        self.faults: list[Fault] = []
        self.missed_tick = NEVER  # when a heartbeat last showed that we missed the one before
        self.outage_tick = NEVER  # when we were last found to have been cut off from some peers
        self._faults: dict[int, list[Fault]] = {}
        self._admitted: set[int] = set()
        self._wanting_reset: set[int] = set()
        self._joining: set[int] = set()
        self._busy_tick = self._last_alive = self._boot_up_tick = self._alone_tick = NEVER
        self._summarize(*self.by_rank.values())

    def on_heartbeat(self, peer: Peer, tick: int, phase: int, health: int) -> bool:
        """True if this admits the peer: it is new, has restarted, or was lost."""
        restarted = phase != peer.phase and (phase == Phase.JOINING or peer.phase == Phase.LEAVING)
        lapsed = tick > peer.deadline and not self._may_be_alive(peer, tick)
        admits = not peer.admitted or restarted or lapsed
        if phase == Phase.RUNNING and not self.any_heard:
            self._alone_tick = tick
        if not admits and tick - max(peer.alive, 0) > self._round_ticks:
            self.missed_tick = tick
        returns = peer.heard > NEVER and tick > peer.deadline and phase == Phase.RUNNING
        if returns and (admits or len(self.unheard) > MOST_OVERDUE_BY_CHANCE):
            self.outage_tick = tick
        changed = admits or phase != peer.phase or (health ^ peer.health) & ~Health.REPAIRING
        if admits or (phase == Phase.RUNNING and health & ~peer.health & Health.WANTS_RESET):
            peer.asking_since = tick
        peer.admitted, peer.phase, peer.health, peer.heard = True, phase, health, tick
        peer.alive, peer.probe_at, peer.booted = tick, tick + self._overdue_ticks, False
        peer.deadline = tick + (0 if phase == Phase.LEAVING else self._schedule.timeout_ticks)
        self._last_alive = max(self._last_alive, tick)
        peer.outlook, peer.next_outlook = peer.next_outlook, None
        if not health & SENSOR_FLAGS:
            peer.failed_groups = 0
        self.next_review = min(self.next_review, peer.probe_at, peer.deadline)
        if changed or peer.rank in self.unheard:
            self.unheard.discard(peer.rank)
            self._summarize(peer)
        return admits

    def keep_alive(self, peer: Peer, tick: int) -> None:
        """With `protocol.lean`, any frame shows that a peer lives, and is as it last said."""
        if tick > peer.alive:
            if peer.probe_at == peer.alive + self._overdue_ticks:  # or we want a heartbeat anyway
                peer.probe_at = tick + self._overdue_ticks
            peer.alive, peer.deadline = tick, tick + self._schedule.timeout_ticks
            self._last_alive = max(self._last_alive, tick)

    def on_late_heartbeat(self, now: int, waited_ticks: int) -> None:
        """It has had to wait for the bus, and so may the others."""
        self._busy_tick = max(self._busy_tick, now)
        if waited_ticks > self._schedule.probe_ticks:
            self.outage_tick = now

    def _may_be_alive(self, peer: Peer, now: int) -> bool:
        """Whether the bus explains a peer's silence. One that brings us nothing at all does so only
        for a while, as does one that loses frames."""
        if peer.phase == Phase.LEAVING or peer.booted:
            return False
        grace_ticks = self._schedule.grace_ticks
        if now - self._busy_tick <= self._calm_ticks and now - self._last_alive <= grace_ticks:
            return True
        return now - min(self.missed_tick, peer.alive) <= grace_ticks

    def failures(self) -> dict[int, int]:
        """The sensor groups with no reading, by running peer: all, unless it has said which."""
        peers = (self.by_rank[rank] for rank in self.running)
        return {p.rank: p.failed_groups or -1 for p in peers if p.health & SENSOR_FLAGS}

    def on_boot_up(self, rank: int, now: int) -> None:
        """Someone listens under this peer's id, so the peer has probably restarted."""
        peer, self._boot_up_tick = self.by_rank[rank], now
        if peer.admitted:
            wait = max(_RESTART_TICKS, self._schedule.probe_ticks // 2)
            peer.deadline, peer.booted = min(peer.deadline, now + wait), True
            self.next_review = min(self.next_review, peer.deadline)
            self.ask_in_doubt(rank, now + _OVERDUE_TICKS)

    def on_failures(self, rank: int, groups: int) -> None:
        self.by_rank[rank].failed_groups = groups

    def on_outlook(self, rank: int, outlook: Outlook) -> None:
        self.by_rank[rank].next_outlook = outlook

    def on_not_admitted(self, rank: int, now: int) -> None:
        """A frame of this peer's was dropped."""
        self.by_rank[rank].dropped = now

    def ask_in_doubt(self, rank: int, tick: int) -> None:
        """As `probe`, for a doubt that many agents have at once."""
        self.probe(rank, tick)

    def probe(self, rank: int, tick: int) -> None:
        """Ask this peer for a heartbeat, from this tick on."""
        peer = self.by_rank[rank]
        peer.probe_at = min(peer.probe_at, tick)
        self.next_review = min(self.next_review, tick)

    def review(self, now: int, reception: Reception) -> tuple[list[int], list[int]]:
        """Return the peers that have timed out now, and those to ask for a heartbeat."""
        timed_out: list[int] = []
        overdue: list[int] = []
        if now < self.next_review:
            return timed_out, overdue
        self.next_review, unheard = now + self._schedule.timeout_ticks, set()
        for peer in self.by_rank.values():
            if not peer.admitted:
                continue
            if now > peer.deadline and not self._may_be_alive(peer, now):
                peer.admitted = False
                timed_out.append(peer.rank)
                continue
            if now > peer.deadline:
                unheard.add(peer.rank)
            if now >= peer.probe_at:
                overdue.append(peer.rank)
                peer.probe_at = now + self._schedule.retry_ticks
            self.next_review = min(self.next_review, peer.probe_at, peer.deadline + 1)
        if changed := {*timed_out, *(unheard ^ self.unheard)}:
            self.unheard = unheard
            self._summarize(*(self.by_rank[rank] for rank in changed))
        return timed_out, self._worth_asking(overdue, now)

    def _worth_asking(self, overdue: list[int], now: int) -> list[int]:
        return overdue

    def on_bus_down(self, tick: int) -> None:
        """Our own frames do not get through."""
        self._busy_tick = self._alone_tick = self.outage_tick = tick

    def heard_everyone(self, now: int) -> bool:
        """Whether we know who is there. All answer a newcomer at once, so we do."""
        return True

    @property
    def any_admitted(self) -> bool:
        return bool(self._admitted)

    @property
    def any_heard(self) -> bool:
        return len(self._admitted) > len(self.unheard)

    @property
    def any_joining(self) -> bool:
        return bool(self._joining)

    @property
    def any_settling(self) -> bool:
        return any(self.by_rank[rank].health & Health.SETTLING for rank in self._admitted)

    @property
    def reset_wanted(self) -> bool:
        return bool(self._wanting_reset)

    @property
    def leaders(self) -> set[int]:
        """The running peers that can lead."""
        return self.running - self._followers

    def first_content(self) -> int | None:
        """The one of lowest rank among them that wants no reset."""
        return min(self.leaders - self._wanting_reset - self.unheard, default=None)

    def reset_wanted_since(self, tick: int, first_asked_after: int = -NEVER) -> bool:
        """Whether a peer has asked after the first tick, or begun to ask after the second."""
        peers = (self.by_rank[rank] for rank in self._wanting_reset)
        return any(peer.heard > tick or peer.asking_since > first_asked_after for peer in peers)

    def joiner_will_ask(self, now: int) -> bool:
        """Whether a newcomer is still listening, and could not use a result yet."""
        since = now - self._schedule.join_ticks - 2 * SETTLED_TICKS
        return any(
            self.by_rank[r].asking_since > since for r in self._joining - self._wanting_reset
        )

    def _summarize(self, *changed: Peer) -> None:
        self.running = set(self.running)
        for peer in changed:
            rank, agent = peer.rank, self._agents[peer.rank]
            runs = peer.admitted and peer.phase == Phase.RUNNING
            for ranks, belongs in (
                (self._admitted, peer.admitted),
                (self._joining, peer.admitted and peer.phase == Phase.JOINING),
                (self._wanting_reset, peer.admitted and peer.health & Health.WANTS_RESET),
                (self.running, runs),
                (self.masters, runs and peer.health & Health.MASTER),
                (self.lost, agent.speaks and not runs),
            ):
                (ranks.add if belongs else ranks.discard)(rank)
            faults = self._faults[rank] = faults_of(peer.health, agent) if runs else []
            if rank in self.lost:
                faults.append(Fault(Reason.PEER_LOST, agent.name))
            elif rank in self.unheard and agent.speaks:
                faults.append(Fault(Reason.PEER_UNHEARD, agent.name))
        self.faults = list(chain.from_iterable(self._faults.values()))
