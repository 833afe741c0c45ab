"""What the two kinds of reset round share: their stages, answering a call, and sending."""

from abc import ABC, abstractmethod
from collections import deque
from enum import Enum, auto

from ebse_can.core.delivery import MOST_IN_KERNEL, TransmitQueue
from ebse_can.core.estimation import History
from ebse_can.core.membership import HeartbeatConsumer, LifeCycle
from ebse_can.core.protocol import Protocol
from ebse_can.core.reset import packed
from ebse_can.core.reset.results import ResetResults
from ebse_can.core.reset.transfer import Statement, frames_of
from ebse_can.wire.messages import Message, Step
from ebse_can.wire.payloads import RoundStep, StatePage
from ebse_can.wire.schedule import NEVER, SETTLED_TICKS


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


class ResetRound(ABC):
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
        self._result = NEVER, b""  # that we announce, with its tick
        self._quiet_until = self._answered = NEVER
        self._plan_after(history.oldest)

    def _on(self, event: Event) -> None:
        self.stage = TRANSITIONS[self.stage, event]

    @property
    def announcing(self) -> bool:
        return self.stage is Stage.ANNOUNCING

    def work(self, now: int, leading: bool, wanted: bool) -> bool:
        """Do this tick's part. True if a heartbeat of ours would help the round along."""
        for statement in self._results.take_statements():
            if statement.step == Step.CALL:
                self._answer(statement)
            else:
                self._on_answer(statement)
        if self.pending and self._is_futile(now):
            self.pending.clear()
            if self.announcing:
                self._on(Event.ABANDONED)
        return self._lead(now, leading, wanted)

    @abstractmethod
    def _lead(self, now: int, leading: bool, wanted: bool) -> bool:
        """Begin a round if one is due from us, or go on with ours. It returns what `work` does."""

    @abstractmethod
    def _on_answer(self, answer: Statement) -> None: ...

    @property
    @abstractmethod
    def may_have_to_serve(self) -> bool:
        """Whether `work` has a peer's wish to see to, though we are not the time master."""

    def _is_free(self, now: int) -> bool:
        return now > self._quiet_until and not self.pending

    def _is_futile(self, now: int) -> bool:
        """Whether the rest of what we are saying can be of no use."""
        return self.pending[0][1].tick < self._history.oldest

    def _announce(self, tick: int, state: bytes) -> None:
        self._result = tick, state
        self._say(Step.RESULT, tick, state)

    def send(self, queue: TransmitQueue, now: int, now_ns: int, room: int, twice: bool) -> None:
        """Fill the queue up to `room` frames. The leader takes its result when the others do."""
        quota = queue.ledger.state
        most = min(queue.room(quota, now_ns), MOST_IN_KERNEL - queue.under_way(quota))
        frames = 1 + twice
        while self.pending and room > len(queue.waiting) and most >= frames:
            queue.push(*self.pending.popleft(), now_ns, quota, twin=twice)
            room, most = room - twice, most - frames
        if self.announcing and not self.pending:
            self._results.adopt(self._rank, *self._result)
            self._quiet_until = now + SETTLED_TICKS
            self._on(Event.ANNOUNCED)

    def _has_shared_estimate(self, tick: int) -> bool:
        return tick >= self._results.valid_from and self._history.exact(tick) is not None

    def _answer(self, call: Statement) -> None:
        self._plan_after(call.tick)
        if self.pending and self.stage is Stage.IDLE and self.pending[0][1].tick < call.tick:
            self.pending.clear()  # the master has given up the round that this was for
        if (
            self._has_shared_estimate(call.tick)
            and call.tick != self._answered
            and not self.pending
        ):
            self._answered, own = call.tick, packed.state_of(self._history.at(call.tick))
            answer = Step.SAME if packed.digest(own) == call.digest else Step.OFFER
            self._say(Step.ABSTAIN if self._life.isolated else answer, call.tick, own)

    def _plan_after(self, tick: int) -> None:
        period = self._schedule.reset_ticks or self._schedule.snapshot_ticks
        self._next_periodic = (tick // period + 1) * period

    def _say(self, step: Step, tick: int, state: bytes) -> None:
        self.pending.extend(frames_of(self._protocol, self._rank, tick, step, state))
