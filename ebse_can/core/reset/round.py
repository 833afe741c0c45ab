"""A reset round: the paper's averaging, made safe against loss.

The time master calls a round for a settled tick, the others offer their estimates of that tick,
and the master sends the mean. As one agent decides, a fault can cost a round but not split it.

An overbooked bus has no room for everyone's offer. There one agent that wants no reset itself, the
*donor*, sends its own state as the result. One state serves all who ask, so a donor waits for
newcomers that will ask soon, and keeps quiet while another speaks.
"""

from collections import deque
from dataclasses import dataclass, field
from enum import Enum, auto

from ebse_can.core.delivery import MOST_IN_KERNEL, TransmitQueue
from ebse_can.core.estimation import History, average
from ebse_can.core.membership import HeartbeatConsumer, LifeCycle
from ebse_can.core.protocol import Protocol
from ebse_can.core.reset import packed
from ebse_can.core.reset.results import ResetResults
from ebse_can.core.reset.transfer import Statement, frames_of
from ebse_can.wire.messages import Message, Step
from ebse_can.wire.payloads import RoundStep, StatePage
from ebse_can.wire.schedule import NEVER, SETTLED_TICKS

_PROBE_EVERY_TICKS = 4


class Stage(Enum):
    """Where the leader is in a round. The others stay idle, and only answer calls."""

    IDLE = auto()
    COLLECTING = auto()
    ANNOUNCING = auto()


class Event(Enum):
    CALLED = auto()
    DONATED = auto()
    ALL_AGREED = auto()
    ABANDONED = auto()  # no usable answer came, it took too long, or another leads
    DECIDED = auto()
    ANNOUNCED = auto()  # the result's last page is on its way


TRANSITIONS = {
    (Stage.IDLE,       Event.CALLED):     Stage.COLLECTING,
    (Stage.IDLE,       Event.DONATED):    Stage.ANNOUNCING,
    (Stage.COLLECTING, Event.ALL_AGREED): Stage.IDLE,
    (Stage.COLLECTING, Event.ABANDONED):  Stage.IDLE,
    (Stage.COLLECTING, Event.DECIDED):    Stage.ANNOUNCING,
    (Stage.ANNOUNCING, Event.ANNOUNCED):  Stage.IDLE,
    (Stage.ANNOUNCING, Event.ABANDONED):  Stage.IDLE,
}  # fmt: skip


@dataclass
class _Call:
    """The round that we lead, or last led."""

    tick: int = NEVER
    own: bytes = b""
    wanted: bool = False  # someone asked for it, and needs a result even if all agree
    waiting: set[int] = field(default_factory=set)
    offers: dict[int, bytes] = field(default_factory=dict)
    abstained: dict[int, bytes] = field(default_factory=dict)
    result: bytes = b""


class ResetRound:
    def __init__(
        self,
        protocol: Protocol,
        rank: int,
        life: LifeCycle,
        history: History,
        peers: HeartbeatConsumer,
        results: ResetResults,
    ) -> None:
        self._protocol, self._schedule, self._rank = protocol, protocol.schedule, rank
        self._life, self._history, self._peers, self._results = life, history, peers, results
        self.stage = Stage.IDLE
        self.pending: deque[tuple[Message, RoundStep | StatePage]] = deque()
        self._call = _Call()
        self._quiet_until = self._answered = self._begun = NEVER
        self._plan_after(history.oldest)

    def _on(self, event: Event) -> None:
        self.stage = TRANSITIONS[self.stage, event]

    @property
    def announcing(self) -> bool:
        return self.stage is Stage.ANNOUNCING

    def work(self, now: int, leading: bool, wanted: bool) -> bool:
        """Do this tick's part. True if a heartbeat of ours would help the round along."""
        for statement in self._results.statements:
            if statement.step == Step.CALL:
                self._answer(statement)
            elif self.stage is Stage.COLLECTING:
                self._collect(statement)
        self._results.statements.clear()
        if self.pending and self._is_futile(now):
            self.pending.clear()
            if self.announcing:
                self._on(Event.ABANDONED)
        if self.stage is Stage.COLLECTING:
            if not leading:
                self._on(Event.ABANDONED)
            elif self._waits(now):
                return self._probe_the_silent(now)
            else:
                self._decide()
        elif now > self._quiet_until and not self.pending:
            if self._schedule.overbooked:
                self._donate_if_due(now, leading, wanted)
            elif leading:
                self._begin_if_due(now - SETTLED_TICKS, wanted)
        return False

    def _is_futile(self, now: int) -> bool:
        """Whether the rest of what we are saying is too old, or a donor of lower rank speaks."""
        other = self._results.last_sender
        outranked = other.rank < self._rank and other.tick >= now - 1
        too_old = self.pending[0][1].tick < self._history.oldest
        return too_old or (outranked and self._schedule.overbooked)

    def send(self, queue: TransmitQueue, now: int, now_ns: int, room: int, twice: bool) -> None:
        """Fill the queue up to `room` frames. The leader takes its result when the others do."""
        quota = queue.ledger.state
        most = min(queue.room(quota, now_ns), MOST_IN_KERNEL - queue.under_way(quota))
        frames = 1 + twice
        while self.pending and room > len(queue.waiting) and most >= frames:
            queue.push(*self.pending.popleft(), now_ns, quota, twin=twice)
            room, most = room - twice, most - frames
        if self.announcing and not self.pending:
            self._results.adopt(self._rank, self._call.tick, self._call.result)
            self._quiet_until = now + SETTLED_TICKS
            self._on(Event.ANNOUNCED)

    def _has_shared_estimate(self, tick: int) -> bool:
        return tick >= self._results.valid_from and self._history.exact(tick) is not None

    def _answer(self, call: Statement) -> None:
        self._plan_after(call.tick)
        if (
            self._has_shared_estimate(call.tick)
            and call.tick != self._answered
            and not self.pending
        ):
            self._answered, own = call.tick, packed.state_of(self._history.at(call.tick))
            answer = Step.SAME if packed.digest(own) == call.digest else Step.OFFER
            self._say(Step.ABSTAIN if self._life.isolated else answer, call.tick, own)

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

    def _donate_if_due(self, now: int, leading: bool, wanted: bool) -> None:
        tick, results, peers = now - SETTLED_TICKS, self._results, self._peers
        begun = max(results.last_begun, self._begun)
        if tick < begun + self._schedule.transfer_ticks or tick <= results.last_sender.tick:
            return
        if tick <= results.last_result or results.adopting or not self._has_shared_estimate(tick):
            return
        other, content = peers.first_content(), not (wanted or self._life.isolated)
        donor = (content or leading) if other is None else content and self._rank < other
        # A wish that was sent before the last result was adopted may have waited in a backlog.
        served = max(self._quiet_until, results.last_sender.tick) + self._schedule.late_ticks
        asked = wanted or peers.reset_wanted_since(served, begun + SETTLED_TICKS)
        if donor and asked and peers.any_heard and peers.heard_everyone(now):
            if peers.joiner_will_ask(now):
                return
            self._call = _Call(tick, result=packed.state_of(self._history.at(tick)))
            self._say(Step.RESULT, tick, self._call.result)
            self._on(Event.DONATED)
        elif leading and tick >= self._next_periodic and not self._peers.reset_wanted:
            self._say(Step.SNAPSHOT, tick, packed.state_of(self._history.at(tick)))
        else:
            return
        self._begun = tick
        self._plan_after(tick)

    def _plan_after(self, tick: int) -> None:
        period = self._schedule.reset_ticks or self._schedule.snapshot_ticks
        self._next_periodic = (tick // period + 1) * period

    def _collect(self, answer: Statement) -> None:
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
            call.result = self._mean(call.offers or call.abstained)
            self._say(Step.RESULT, call.tick, call.result)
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
        return packed.pack(average([state[:order] for state in states.values()]) + held)

    def _say(self, step: Step, tick: int, state: bytes) -> None:
        self.pending.extend(frames_of(self._protocol, self._rank, tick, step, state))
