"""Whether our estimate is still the others': check values, and the wish for a reset."""

from collections import Counter
from typing import NamedTuple

from ebse_can.core.delivery import Reception
from ebse_can.core.estimation import History, Tick
from ebse_can.core.membership import HeartbeatConsumer, LifeCycle
from ebse_can.core.protocol import Protocol
from ebse_can.wire.schedule import SETTLED_TICKS

_MISMATCHES_TO_BELIEVE = 2


class Divergence(NamedTuple):
    """The first and the last tick at which we had cause to think that our estimate differs."""

    first: int
    last: int


class Agreement:
    def __init__(
        self,
        protocol: Protocol,
        life: LifeCycle,
        history: History,
        peers: HeartbeatConsumer,
        reception: Reception,
        counts: Counter[str],
    ) -> None:
        self._check, self._life, self._history = protocol.check, life, history
        self._peers, self._reception, self._counts = peers, reception, counts
        self.divergence = Divergence(history.oldest, history.oldest) if life.joining else None
        self._mismatches: Counter[int] = Counter()
        self._compare_from = 0

    def mark_diverged(self, tick: int) -> None:
        self.divergence = Divergence(self.divergence.first if self.divergence else tick, tick)

    def confirm(self, tick: int) -> None:
        """Our estimate of this tick is the network's. Later causes for divergence still stand."""
        self._mismatches.clear()
        if self.divergence:
            last = self.divergence.last
            self.divergence = None if tick >= last else Divergence(last, last)

    def on_reset(self, tick: int) -> None:
        self.confirm(tick)
        self._compare_from = self._history.now + SETTLED_TICKS

    def check_value(self, tick: int) -> int | None:
        """For a heartbeat of this tick; None if we have nothing settled to show."""
        settled = self._settled(tick)
        return None if settled is None else self._check.of(settled.estimate, tick)

    def compare(self, sender: int, tick: int, theirs: int) -> None:
        if (settled := self._settled(tick)) is None:
            return
        if self._check.matches(settled.estimate, tick, theirs):
            self._mismatches.pop(sender, None)
            return
        self._counts["check_mismatches"] += 1
        self._mismatches[sender] += 1
        if self._mismatches[sender] >= _MISMATCHES_TO_BELIEVE:
            self.mark_diverged(tick)
        else:
            # One of us may have lost a sender's last frame, which its heartbeat will show.
            self._reception.loss_seen = tick
            for rank in self._peers.running:
                self._peers.probe(rank, tick + SETTLED_TICKS * (rank == sender))

    def _settled(self, tick: int) -> Tick | None:
        number = tick - SETTLED_TICKS
        unsettled = self._life.joining or self._reception.with_gaps or tick < self._compare_from
        return None if unsettled or not self._history.holds(number) else self._history.at(number)
