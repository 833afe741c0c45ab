"""Synchronous resets: the paper's averaging, made safe against loss.

The time master calls a round for a settled tick, the others offer their estimates of that tick,
and the master sends the mean. As one agent decides, a fault can cost a round but not split it.
"""

import math
from collections import deque
from dataclasses import dataclass, field

from ebse_can.core import state
from ebse_can.core.protocol import Protocol
from ebse_can.core.replica import NEVER, Replica
from ebse_can.core.transfer import packed_state
from ebse_can.wire.codec import Values
from ebse_can.wire.messages import Kind, Message, Step
from ebse_can.wire.schedule import SETTLED_TICKS

_NUDGE_EVERY_TICKS = 4


@dataclass
class _Round:
    tick: int
    called: int
    own: bytes
    wanted: bool
    waiting: set[int]
    offers: dict[int, bytes] = field(default_factory=dict)
    abstained: dict[int, bytes] = field(default_factory=dict)


class Rounds:
    """`pending` holds this agent's frames, which leave as the housekeeping allowance permits."""

    def __init__(self, protocol: Protocol, rank: int, replica: Replica) -> None:
        self._network, self._schedule = protocol.network, protocol.schedule
        self._rank, self._replica = rank, replica
        self._round_message = protocol.chores[Kind.ROUND][rank]
        self._state_message = protocol.chores[Kind.STATE][rank]
        self.pending: deque[tuple[Message, int, Values]] = deque()
        self._round: _Round | None = None
        self._result: tuple[int, bytes] | None = None
        self._quiet_until = self._answered = NEVER
        self._period = self._schedule.reset_ticks or self._schedule.snapshot_ticks
        self._plan_after(replica.history.oldest)

    @property
    def announcing(self) -> bool:
        return self._result is not None

    def work(self, now: int, leading: bool, own_want: bool) -> bool:
        """Do this tick's part. True if a heartbeat of ours would help the round along."""
        replica = self._replica
        if replica.steps:
            replica.history.refresh()
            for step in replica.steps:
                self._take(*step)
            replica.steps.clear()
        if not leading:
            self._round = None
        elif self._round:
            return self._wait(self._round, now)
        elif now > self._quiet_until and not self.pending:
            self._call(now, own_want)
        return False

    def on_drained(self, now: int) -> None:
        """The leader takes its result when the others do: once the last page is on its way."""
        if self._result:
            self._replica.adopt(self._rank, *self._result)
            self._result, self._quiet_until = None, now + SETTLED_TICKS

    def _take(self, sender: int, tick: int, step: int, content: int | bytes) -> None:
        current, replica = self._round, self._replica
        if step == Step.CALL:
            self._plan_after(tick)
            known = max(replica.history.oldest, replica.valid_from) <= tick <= replica.history.now
            if known and tick != self._answered and not self.pending:
                self._answered, own = tick, packed_state(replica.history.ticks[tick])
                same = state.digest(own) == content
                answer = Step.ABSTAIN if replica.isolated else Step.SAME if same else Step.OFFER
                self._send(answer, tick, own)
        elif current and tick == current.tick and sender in current.waiting:
            if step == Step.SAME and content == state.digest(current.own):
                current.offers[sender] = current.own
            elif step in (Step.OFFER, Step.ABSTAIN) and isinstance(content, bytes):
                (current.offers if step == Step.OFFER else current.abstained)[sender] = content
            else:
                return
            current.waiting.remove(sender)

    def _call(self, now: int, own_want: bool) -> None:
        replica, tick = self._replica, now - SETTLED_TICKS
        wanted = own_want or replica.peers.wanting_reset_since(self._quiet_until)
        if not wanted and tick < self._next_periodic:
            return
        if tick <= replica.last_reset or tick < max(replica.history.oldest, replica.valid_from):
            return
        # Alone, a round would only declare our own way right. With a rival, time is settled first.
        alone = replica.isolated and not replica.peers.admitted
        if replica.peers.masters or (alone and tick < self._next_periodic):
            return
        self._plan_after(tick)
        replica.history.refresh()
        own = packed_state(replica.history.ticks[tick])
        if alone or (not wanted and self._schedule.reset_ticks is None):
            self._send(Step.SNAPSHOT, tick, own)
            return
        self._round = _Round(tick, now, own, wanted, set(replica.peers.running))
        (self._round.abstained if replica.isolated else self._round.offers)[self._rank] = own
        replica.last_round = tick
        self._send(Step.CALL, tick, own)

    def _plan_after(self, tick: int) -> None:
        self._next_periodic = (tick // self._period + 1) * self._period

    def _wait(self, current: _Round, now: int) -> bool:
        current.waiting &= self._replica.peers.running
        waited = now - current.called
        if current.waiting and waited < self._schedule.answer_ticks:
            if waited % _NUDGE_EVERY_TICKS:
                return False
            for rank in current.waiting:  # heartbeats show up a lost call or a lost answer
                self._replica.peers.probe(rank, now)
            return True
        self._round = None
        if not current.offers and (current.waiting or not self._replica.peers.admitted):
            return False  # those who did not answer may know better than we do
        offers = current.offers or current.abstained
        all_same = not current.abstained and set(offers.values()) == {current.own}
        if all_same and not current.wanted:
            # Everyone holds the mean already, and more exactly than the wire could tell it.
            self._send(Step.SNAPSHOT, current.tick, current.own)
        else:
            self._result = current.tick, self._mean(offers)
            self._send(Step.RESULT, *self._result)
        return False

    def _mean(self, offers: dict[int, bytes]) -> bytes:
        """The mean of the estimates, with each held input as its owner has it."""
        values = {rank: state.unpack(packed) for rank, packed in offers.items()}
        n, first = len(self._network.states), values[min(values)]
        mean = [math.fsum(each[i] for each in values.values()) / len(values) for i in range(n)]
        held = first[n:]
        for rank, offer in values.items():
            for i in self._network.agents[rank].inputs:
                held[i] = offer[n + i]
        return state.pack(mean + held)

    def _send(self, step: Step, tick: int, packed: bytes) -> None:
        self.pending.append((self._round_message, tick, (int(step), state.digest(packed))))
        if step not in (Step.CALL, Step.SAME):
            pages = self._replica.transfers.pages(packed)
            self.pending.extend((self._state_message, tick, page) for page in pages)
