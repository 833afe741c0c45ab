"""Which agents are alive, how they are, and which of their frames we lack."""

from ebse_can.core.protocol import Protocol
from ebse_can.core.sequence import Sequence
from ebse_can.core.status import Fault, Reason, faults_of
from ebse_can.wire.messages import Health, Phase

_PROBE_EVERY_TICKS = 2
_OVERDUE_TICKS = 2
_DOUBT_TICKS = 10
_MASTER, _REPAIRING = int(Health.MASTER), int(Health.REPAIRING)


class Peer:
    """`sequence` is None while the peer is not admitted; its frames are then dropped."""

    __slots__ = ("deadline", "health", "heard", "phase", "probe_at", "rank", "sequence")

    def __init__(self, rank: int) -> None:
        self.rank = rank
        self.sequence: Sequence | None = None
        self.phase = int(Phase.LEAVING)
        self.health = 0
        self.heard = self.deadline = self.probe_at = -(1 << 62)


class Peers:
    def __init__(self, protocol: Protocol, own_rank: int | None) -> None:
        self._schedule, self._agents = protocol.schedule, protocol.network.agents
        self._repair = protocol.network.file.protocol.repair
        self.by_rank = {a.rank: Peer(a.rank) for a in self._agents if a.rank != own_rank}
        self.with_gaps: set[int] = set()
        self._next_review = 0
        self.running: set[int] = set()
        self.masters: set[int] = set()
        self.faults: list[Fault] = []
        self._wanting: list[Peer] = []
        self._summarize()

    def hear(self, rank: int, seq: int, tick: int, phase: int, health: int, now: int) -> bool:
        """Take a heartbeat that is on our time. True if it admits the peer."""
        peer, schedule = self.by_rank[rank], self._schedule
        if tick < peer.heard:
            return False
        restarted = phase == Phase.JOINING and peer.phase != Phase.JOINING
        admitted = peer.sequence is None or restarted or tick > peer.deadline
        if admitted or peer.sequence is None:
            peer.sequence = Sequence(seq, tick)
        else:
            peer.sequence.hear(seq, tick, now)
            if peer.sequence.missing or peer.sequence.broken:
                self.with_gaps.add(rank)
        changed = admitted or phase != peer.phase or (health ^ peer.health) & ~_REPAIRING
        peer.phase, peer.health, peer.heard = phase, health, tick
        peer.deadline = tick + (0 if phase == Phase.LEAVING else schedule.timeout_ticks)
        peer.probe_at = tick + schedule.heartbeat_ticks + _OVERDUE_TICKS
        self._next_review = min(self._next_review, peer.probe_at, peer.deadline)
        if changed:
            self._summarize()
        return admitted

    def presume(self, rank: int, seq: int, tick: int) -> None:
        """For a listener in mid-run: take a peer as running before its heartbeat has said so."""
        peer = self.by_rank[rank]
        if peer.heard < 0:
            self.hear(rank, seq, tick, Phase.RUNNING, 0, tick)

    @property
    def last_tick(self) -> int:
        """The latest tick at which any peer is known to have run."""
        return max(
            peer.heard - 1
            if peer.phase == Phase.LEAVING
            else max(peer.heard, peer.sequence.newest if peer.sequence else peer.heard)
            for peer in self.by_rank.values()
        )

    def probe(self, rank: int, now: int) -> None:
        """Ask this peer for a heartbeat at the next chance."""
        peer = self.by_rank[rank]
        peer.probe_at = min(peer.probe_at, now)
        self._next_review = min(self._next_review, now)

    def doubt(self, rank: int, now: int) -> None:
        """Someone is starting under this peer's id, so the peer has probably restarted."""
        peer = self.by_rank[rank]
        if peer.sequence:
            wait = max(_DOUBT_TICKS, self._schedule.probe_ticks // 2)
            peer.deadline = min(peer.deadline, now + wait)
            self.probe(rank, now + _OVERDUE_TICKS)

    def review(self, now: int) -> tuple[list[tuple[int, int, int]], bool]:
        """Return the requests to send (rank, first, bitmap), and whether frames are lost."""
        requests: list[tuple[int, int, int]] = []
        lost = False
        for rank in sorted(self.with_gaps):
            sequence = self.by_rank[rank].sequence
            if sequence and sequence.missing:
                if self._repair and not sequence.is_hopeless(now, self._schedule.probe_ticks):
                    if request := sequence.request(now):
                        requests.append((rank, *request))
                else:
                    sequence.give_up()
            if sequence and sequence.broken:
                sequence.broken, lost = False, True
            if not (sequence and sequence.missing):
                self.with_gaps.remove(rank)
        if now >= self._next_review:
            self._next_review = now + self._schedule.timeout_ticks
            for peer in self.by_rank.values():
                if peer.sequence and now > peer.deadline:
                    lost = lost or bool(peer.sequence.missing)
                    peer.sequence = None
                    self._summarize()
                elif peer.sequence:
                    if now >= peer.probe_at:
                        requests.append((peer.rank, 0, 0))
                        peer.probe_at = now + _PROBE_EVERY_TICKS
                    self._next_review = min(self._next_review, peer.probe_at, peer.deadline + 1)
        return requests, lost

    @property
    def admitted(self) -> bool:
        """Whether anyone is, running or joining."""
        return any(peer.sequence for peer in self.by_rank.values())

    def is_due(self, now: int) -> bool:
        return now >= self._next_review or bool(self.with_gaps)

    def wanting_reset_since(self, tick: int) -> bool:
        return bool(self._wanting) and any(peer.heard > tick for peer in self._wanting)

    def _summarize(self) -> None:
        wants = Health.WANTS_RESET.value
        self._wanting = [p for p in self.by_rank.values() if p.sequence and p.health & wants]
        self.running = {
            rank for rank, p in self.by_rank.items() if p.sequence and p.phase == Phase.RUNNING
        }
        self.masters = {rank for rank in self.running if self.by_rank[rank].health & _MASTER}
        self.faults = []
        for rank, peer in self.by_rank.items():
            agent = self._agents[rank]
            if rank in self.running:
                self.faults += faults_of(peer.health, agent)
            elif agent.speaks:
                self.faults.append(Fault(Reason.PEER_LOST, agent.name))
