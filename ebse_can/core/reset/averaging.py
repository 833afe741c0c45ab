"""The paper's averaging, made safe against loss.

The time master calls a round for a settled tick, the others offer their estimates of that tick,
and the master sends the mean. As one agent decides, a fault can cost a round but not split it.
"""

from dataclasses import dataclass, field

import numpy as np

from ebse_can.core.estimation import average
from ebse_can.core.reset import packed
from ebse_can.core.reset.round import Event, ResetRound, Stage
from ebse_can.core.reset.transfer import Statement
from ebse_can.wire.messages import Step
from ebse_can.wire.schedule import SETTLED_TICKS

_PROBE_EVERY_TICKS = 4


@dataclass
class _Call:
    tick: int
    own: bytes
    wanted: bool  # someone asked for it, and needs a result even if all agree
    waiting: set[int]
    offers: dict[int, bytes] = field(default_factory=dict)
    abstained: dict[int, bytes] = field(default_factory=dict)


class AveragingRound(ResetRound):
    may_have_to_serve = False
    _call: _Call  # the round that we lead, or last led

    def _lead(self, now: int, leading: bool, wanted: bool) -> bool:
        if self.stage is not Stage.COLLECTING:
            if leading and self._is_free(now):
                self._begin_if_due(now - SETTLED_TICKS, wanted)
        elif not leading:
            self._on(Event.ABANDONED)
        elif self._waits(now):
            return self._probe_the_silent(now)
        else:
            self._decide()
        return False

    def _begin_if_due(self, tick: int, wanted: bool) -> None:
        wanted = wanted or self._peers.reset_wanted_since(self._quiet_until)
        periodic = tick >= self._next_periodic
        if not (wanted or periodic):
            return
        if tick <= self._results.last_result or not self._has_shared_estimate(tick):
            return
        # Alone, a round would only declare our own way right. With a rival, time is settled first.
        alone = self._life.isolated and not self._peers.any_admitted
        if self._peers.masters or (alone and not periodic):
            return
        self._plan_after(tick)
        own = packed.state_of(self._history.at(tick))
        if alone or (not wanted and self._schedule.reset_ticks is None):
            self._say(Step.SNAPSHOT, tick, own)
            return
        self._call = _Call(tick, own, wanted, set(self._peers.running))
        (self._call.abstained if self._life.isolated else self._call.offers)[self._rank] = own
        self._say(Step.CALL, tick, own)
        self._on(Event.CALLED)

    def _on_answer(self, answer: Statement) -> None:
        if self.stage is not Stage.COLLECTING:
            return
        call = self._call
        if answer.tick != call.tick or answer.sender not in call.waiting:
            return
        if answer.step == Step.SAME and answer.digest == packed.digest(call.own):
            call.offers[answer.sender] = call.own
        elif answer.step == Step.OFFER:
            call.offers[answer.sender] = answer.state
        elif answer.step == Step.ABSTAIN:
            call.abstained[answer.sender] = answer.state
        else:
            return
        call.waiting.remove(answer.sender)

    def _waited(self, now: int) -> int:
        return now - self._call.tick - SETTLED_TICKS

    def _waits(self, now: int) -> bool:
        self._call.waiting &= self._peers.running
        return bool(self._call.waiting) and self._waited(now) < self._schedule.answer_ticks

    def _probe_the_silent(self, now: int) -> bool:
        """Heartbeats, theirs and ours, show up a lost call or a lost answer."""
        if self._waited(now) % _PROBE_EVERY_TICKS:
            return False
        for rank in self._call.waiting:
            self._peers.probe(rank, now)
        return True

    def _decide(self) -> None:
        call = self._call
        if not call.offers and (call.waiting or not self._peers.any_admitted):
            self._on(Event.ABANDONED)  # those who did not answer may know better than we do
        elif not (call.wanted or call.abstained) and set(call.offers.values()) == {call.own}:
            # Everyone holds the mean already, and more exactly than the wire could tell it.
            self._say(Step.SNAPSHOT, call.tick, call.own)
            self._on(Event.ALL_AGREED)
        else:
            self._announce(call.tick, self._mean(call.offers or call.abstained))
            self._on(Event.DECIDED)

    def _mean(self, offers: dict[int, bytes]) -> bytes:
        """The mean of the estimates, with each held input and set-point as its owner has it."""
        network = self._protocol.network
        states = {rank: packed.unpack(state) for rank, state in offers.items()}
        order = len(network.A)
        held = states[min(states)][order:]
        for rank, state in states.items():
            for i in network.agents[rank].inputs:
                held[i] = state[order + i]
        for i, setpoint in enumerate(network.setpoints, start=len(network.inputs)):
            for place in (i, i + len(network.setpoints)) if setpoint.owner in states else ():
                held[place] = states[setpoint.owner][order + place]
        estimates = [state[:order] for state in states.values()]
        if network.turns:
            estimates = network.turns.nearest(np.array(estimates), np.array(estimates[0])).tolist()
        return packed.pack(average(estimates) + held)
