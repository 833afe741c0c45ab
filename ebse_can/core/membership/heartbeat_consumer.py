"""The heartbeat consumer. It alone decides that a peer is admitted, overdue or lost."""

from dataclasses import dataclass

from ebse_can.core.membership.status import Fault, Reason, faults_of
from ebse_can.core.protocol import Protocol
from ebse_can.wire.messages import Health, Phase
from ebse_can.wire.schedule import NEVER

_PROBE_EVERY_TICKS = 2
_OVERDUE_TICKS = 2
_RESTART_TICKS = 10


@dataclass(slots=True)
class Peer:
    """All times are ticks. Frames of a peer that is not `admitted` are dropped."""

    rank: int
    admitted: bool = False
    phase: int = Phase.LEAVING
    health: int = 0
    failed_groups: int = 0  # a mask, if it has said which of its sensors have failed
    heard: int = NEVER  # its last heartbeat
    alive: int = NEVER  # that, or what stands in for one
    probe_at: int = NEVER  # when to ask it for a heartbeat
    deadline: int = NEVER  # it is lost after this


class HeartbeatConsumer:
    def __init__(self, protocol: Protocol, own_rank: int | None) -> None:
        self._schedule, self._agents = protocol.schedule, protocol.network.agents
        self.by_rank = {a.rank: Peer(a.rank) for a in self._agents if a.rank != own_rank}
        self._overdue_ticks = (
            self._schedule.timeout_ticks - self._schedule.probe_ticks + _OVERDUE_TICKS
        )
        self.next_review = 0
        self.lost: set[int] = set()  # those with sensors or actuators that do not run
        self.running: set[int] = set()
        self.masters: set[int] = set()
        self.faults: list[Fault] = []
        self._wanting_reset: list[Peer] = []
        self._summarize()

    def on_heartbeat(self, peer: Peer, tick: int, phase: int, health: int) -> bool:
        """True if this admits the peer: it is new, has restarted, or was lost."""
        restarted = phase == Phase.JOINING and peer.phase != Phase.JOINING
        admits = not peer.admitted or restarted or tick > peer.deadline
        changed = admits or phase != peer.phase or (health ^ peer.health) & ~Health.REPAIRING
        peer.admitted, peer.phase, peer.health, peer.heard = True, phase, health, tick
        peer.alive, peer.probe_at = tick, tick + self._overdue_ticks
        peer.deadline = tick + (0 if phase == Phase.LEAVING else self._schedule.timeout_ticks)
        if not health & Health.SENSOR_FAILED:
            peer.failed_groups = 0
        self.next_review = min(self.next_review, peer.probe_at, peer.deadline)
        if changed:
            self._summarize()
        return admits

    def keep_alive(self, peer: Peer, tick: int) -> None:
        """With `protocol.lean`, any frame shows that a peer lives, and is as it last said."""
        if tick > peer.alive:
            if peer.probe_at == peer.alive + self._overdue_ticks:  # or we want a heartbeat anyway
                peer.probe_at = tick + self._overdue_ticks
            peer.alive, peer.deadline = tick, tick + self._schedule.timeout_ticks

    def failures(self) -> dict[int, int]:
        """The failed sensor groups of each running peer: all of them, unless it has said which."""
        peers = (self.by_rank[rank] for rank in self.running)
        return {p.rank: p.failed_groups or -1 for p in peers if p.health & Health.SENSOR_FAILED}

    def on_boot_up(self, rank: int, now: int) -> None:
        """Someone listens under this peer's id, so the peer has probably restarted."""
        peer = self.by_rank[rank]
        if peer.admitted:
            wait = max(_RESTART_TICKS, self._schedule.probe_ticks // 2)
            peer.deadline = min(peer.deadline, now + wait)
            self.next_review = min(self.next_review, peer.deadline)
            if not self._schedule.overbooked:  # if it lives, it answers the newcomer anyway
                self.probe(rank, now + _OVERDUE_TICKS)

    def probe(self, rank: int, tick: int) -> None:
        """Ask this peer for a heartbeat, from this tick on."""
        peer = self.by_rank[rank]
        peer.probe_at = min(peer.probe_at, tick)
        self.next_review = min(self.next_review, tick)

    def review(self, now: int) -> tuple[list[int], list[int]]:
        """Return the peers that are lost now, and those to ask for a heartbeat."""
        lost: list[int] = []
        overdue: list[int] = []
        if now < self.next_review:
            return lost, overdue
        self.next_review = now + self._schedule.timeout_ticks
        for peer in self.by_rank.values():
            if peer.admitted and now > peer.deadline:
                peer.admitted = False
                lost.append(peer.rank)
            elif peer.admitted:
                if now >= peer.probe_at:
                    overdue.append(peer.rank)
                    peer.probe_at = now + _PROBE_EVERY_TICKS
                self.next_review = min(self.next_review, peer.probe_at, peer.deadline + 1)
        if lost:
            self._summarize()
        return lost, overdue

    @property
    def any_admitted(self) -> bool:
        return any(peer.admitted for peer in self.by_rank.values())

    @property
    def reset_wanted(self) -> bool:
        return bool(self._wanting_reset)

    def first_content(self) -> int | None:
        """The running peer of lowest rank that wants no reset."""
        return min(self.running - {peer.rank for peer in self._wanting_reset}, default=None)

    def reset_wanted_since(self, tick: int) -> bool:
        return any(peer.heard > tick for peer in self._wanting_reset)

    def _summarize(self) -> None:
        admitted = [peer for peer in self.by_rank.values() if peer.admitted]
        self._wanting_reset = [peer for peer in admitted if peer.health & Health.WANTS_RESET]
        self.running = {peer.rank for peer in admitted if peer.phase == Phase.RUNNING}
        self.masters = {r for r in self.running if self.by_rank[r].health & Health.MASTER}
        self.lost = {r for r in self.by_rank if r not in self.running and self._agents[r].speaks}
        self.faults = []
        for rank, peer in self.by_rank.items():
            agent = self._agents[rank]
            if rank in self.running:
                self.faults += faults_of(peer.health, agent)
            elif rank in self.lost:
                self.faults.append(Fault(Reason.PEER_LOST, agent.name))
