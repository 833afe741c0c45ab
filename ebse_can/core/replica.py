"""One copy of the shared estimate, kept up from the frames of the others.

This is the receiving half of an agent, and all there is to a listener.
"""

from collections import Counter
from collections.abc import Callable

from ebse_can.core import state
from ebse_can.core.history import History
from ebse_can.core.peers import Peers
from ebse_can.core.protocol import Protocol
from ebse_can.core.rules import Trigger
from ebse_can.core.sequence import SEQUENCE_MASK
from ebse_can.core.tick import Tick
from ebse_can.core.transfer import Transfers, packed_state
from ebse_can.wire.codec import Values
from ebse_can.wire.messages import HEARTBEAT_TICK_BITS, Health, Kind, Message, Phase, Step
from ebse_can.wire.schedule import LEAD_TICKS, SETTLED_TICKS

NEVER = -(1 << 62)
_HEARTBEAT_MASK = (1 << HEARTBEAT_TICK_BITS) - 1
_MISMATCHES_TO_BELIEVE = 2
_INPUT = Kind.INPUT


def unwrap(low: int, mask: int, arrival: int) -> int:
    """The latest tick with these low bits that is at most LEAD_TICKS after the arrival."""
    latest = arrival + LEAD_TICKS
    return latest - ((latest - low) & mask)


class Replica:
    """`blank`: the estimate has never been the network's. `isolated`: it went its own way."""

    def __init__(
        self,
        protocol: Protocol,
        rank: int | None,
        first_tick: int,
        counts: Counter[str],
        trigger: Trigger | None = None,
        on_settled: Callable[[Tick], None] | None = None,
    ) -> None:
        self._protocol, self._schedule = protocol, protocol.schedule
        self._listening_only, self._counts, self._on_settled = rank is None, counts, on_settled
        self._mask = protocol.tick_mask
        self.history = History(
            protocol.rule,
            self._schedule.history_ticks,
            max(0, first_tick),
            trigger,
            self._settle if on_settled else None,
        )
        self.peers = Peers(protocol, rank)
        self.transfers = Transfers(protocol)
        self.blank, self.isolated = first_tick >= 0, False
        self.valid_from = -NEVER if self.blank else 0
        # The first and the last tick at which we had cause to doubt our estimate, until a reset.
        self.suspect: tuple[int, int] | None = (first_tick, first_tick) if self.blank else None
        self.upset = NEVER  # the last tick at which the shared estimate was disturbed
        self.last_reset = self.last_round = self.loss_seen = NEVER
        self.steps: list[tuple[int, int, int, int | bytes]] = []  # sender, tick, step, content
        self._mismatches: Counter[int] = Counter()
        self._compare_from = 0

    def _settle(self, tick: Tick) -> None:
        if self._on_settled and tick.number >= self.valid_from:
            self._on_settled(tick)

    def on_sequenced(self, message: Message, values: Values, arrival: int) -> None:
        peer, history = self.peers.by_rank[message.sender], self.history
        sequence, latest = peer.sequence, arrival + LEAD_TICKS
        tick = latest - ((latest - values[1]) & self._mask)  # `unwrap`, inlined for speed
        if sequence is None or arrival > peer.deadline + 1:
            self._counts["dropped_sender_not_admitted"] += 1
            return
        if tick < history.oldest:
            self._counts["dropped_too_old"] += 1
            return
        if values[0] == sequence.expected & SEQUENCE_MASK:  # all but every frame
            sequence.expected += 1
            if tick > sequence.newest:
                sequence.newest = tick
        else:
            missing = len(sequence.missing)
            if not sequence.accept(values[0], tick, arrival):
                self._counts["dropped_duplicate"] += 1
                return
            self._counts["frames_repaired"] += len(sequence.missing) == missing - 1
            self.peers.with_gaps.add(message.sender)
            self.loss_seen = arrival
        if message.kind <= _INPUT:
            history.put(tick, message, values[2:])
        else:
            self._on_round(message, tick, values[2:])

    def _on_round(self, message: Message, tick: int, body: Values) -> None:
        sender = message.sender
        if message.kind is Kind.ROUND and body[0] in (Step.CALL, Step.SAME):
            self.last_round = max(self.last_round, tick)
            self.steps.append((sender, tick, *body))
        elif whole := self.transfers.add(message.kind, sender, tick, body):
            step, packed = whole
            if step == Step.RESULT or (step == Step.SNAPSHOT and self._needs(tick, packed)):
                self.adopt(sender, tick, packed)
            else:
                self.steps.append((sender, tick, step, packed))

    def _needs(self, tick: int, packed: bytes) -> bool:
        """Snapshots are for those who cannot ask for a reset."""
        if not self._listening_only or not self.history.oldest <= tick <= self.history.now:
            return False
        self.history.refresh()
        if self.blank or packed_state(self.history.ticks[tick]) != packed:
            return True
        self._clear_suspicion(tick)
        return False

    def adopt(self, leader: int, number: int, packed: bytes) -> None:
        """Put a reset's result into its tick."""
        history, fresh = self.history, self.blank or self.isolated
        if self.blank and number <= history.oldest:
            return  # we were not yet listening during that tick
        if not history.put_reset(number, self.transfers.to_reset(leader, packed, fresh)):
            return
        history.refresh()
        tick = history.ticks[number]
        if not fresh and not state.is_rounding(tick.replaced, tick.estimate):
            self.upset = max(self.upset, number)
        self._counts["resets"] += 1
        self.valid_from = min(self.valid_from, number)
        self.blank = self.isolated = False
        self.last_reset = max(self.last_reset, number)
        self._clear_suspicion(number)
        self._compare_from = history.now + SETTLED_TICKS

    def _clear_suspicion(self, number: int) -> None:
        self._mismatches.clear()
        if self.suspect:
            last = self.suspect[1]
            self.suspect = None if number >= last else (last, last)

    def doubt_estimate(self, now: int) -> None:
        self.suspect = (self.suspect[0] if self.suspect else now), now

    def isolate(self) -> None:
        """We have been out of touch for too long to be averaged with those who were not."""
        self.isolated = not self.blank

    def on_heartbeat(self, sender: int, values: Values, arrival: int) -> bool | None:
        """None: it is stale, or on another time. Otherwise, whether it admits its sender."""
        seq, low, phase, _, check, health = values
        tick = unwrap(low, _HEARTBEAT_MASK, arrival)
        if arrival - tick > self._schedule.probe_ticks:
            self._counts["dropped_off_time"] += 1
            return None
        admitted = self.peers.hear(sender, seq, tick, phase, health, arrival)
        if sender in self.peers.with_gaps:
            self.loss_seen = arrival
        if phase == Phase.RUNNING:
            if admitted and tick >= 0:
                self.doubt_estimate(arrival)  # it ran while we were not taking its frames
            elif not health & Health.REPAIRING.value:
                self._compare(sender, tick, check)
        return admitted

    def check_value(self, tick: int) -> int | None:
        """For a heartbeat of this tick; None if we have nothing settled to show."""
        settled = self._settled(tick)
        return None if settled is None else self._protocol.check.of(settled.estimate, tick)

    def _settled(self, tick: int) -> Tick | None:
        history, number = self.history, tick - SETTLED_TICKS
        unsettled = self.blank or self.peers.with_gaps or tick < self._compare_from
        if unsettled or not history.oldest <= number <= history.now:
            return None
        history.refresh()
        return history.ticks[number]

    def _compare(self, sender: int, tick: int, theirs: int) -> None:
        if (settled := self._settled(tick)) is None:
            return
        if self._protocol.check.matches(settled.estimate, tick, theirs):
            self._mismatches.pop(sender, None)
            return
        self._counts["check_mismatches"] += 1
        self._mismatches[sender] += 1
        if self._mismatches[sender] >= _MISMATCHES_TO_BELIEVE:
            self.doubt_estimate(tick)
        else:
            # One of us may have lost a sender's last frame, which its heartbeat will show.
            self.loss_seen = tick
            for rank in self.peers.running:
                self.peers.probe(rank, tick + SETTLED_TICKS * (rank == sender))

    def review(self, now: int) -> list[tuple[int, int, int]]:
        """Notice lost peers and lost frames, and return the requests to send."""
        requests, lost = self.peers.review(now)
        if lost:
            self._counts["repairs_failed"] += 1
            self.doubt_estimate(now)
        return requests
