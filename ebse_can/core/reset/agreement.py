"""Whether our estimate is still the others': check values, and the wish for a reset."""

from collections import Counter
from collections.abc import Set
from typing import NamedTuple

from ebse_can.core.delivery import Reception
from ebse_can.core.estimation import History, Tick
from ebse_can.core.membership import HeartbeatConsumer, LifeCycle
from ebse_can.core.protocol import Protocol
from ebse_can.wire.schedule import NEVER, SETTLED_TICKS

_MISMATCHES_TO_BELIEVE = 2
_MISMATCHES_WITH_A_MINORITY = 4
_RESETS_TO_BLAME_GAINS, _TIMEOUTS_TO_CLEAR, _TIMEOUTS_TO_FORGET = 4, 3, 60
_TROUBLES = "frames_expired", "frames_resent", "frames_late", "ticks_missed", "dropped_own_id"


class Divergence(NamedTuple):
    """The first and the last tick at which we had cause to think that our estimate differs."""

    first: int
    last: int


class Agreement:
    """A peer that drifts from us after each of several resets, with no frame lost, computes with
    other gains. It is then in `other_gains`."""

    def __init__(
        self,
        protocol: Protocol,
        life: LifeCycle,
        history: History,
        peers: HeartbeatConsumer,
        reception: Reception,
        counts: Counter[str],
    ) -> None:
        self._check, self._schedule = protocol.check, protocol.schedule
        self._life, self._history = life, history
        self._peers, self._reception, self._counts = peers, reception, counts
        self._losses_show = protocol.network.file.protocol.repair
        self.divergence = Divergence(history.oldest, history.oldest) if life.joining else None
        self.other_gains: list[int] = []
        self._mismatches: Counter[int] = Counter()
        self._last_mismatch: dict[int, int] = {}
        self._drifts: Counter[int] = Counter()
        self._troubles = 0
        self._compare_from, self._last_reset = 0, NEVER if life.joining else 0

    def mark_diverged(self, tick: int) -> None:
        first, last = self.divergence or (tick, tick)
        self.divergence = Divergence(first, max(last, tick))

    def confirm(self, tick: int) -> None:
        """Our estimate of this tick is the network's. Later causes for divergence still stand."""
        self._mismatches.clear()
        if self.divergence:
            last = self.divergence.last
            self.divergence = None if tick >= last else Divergence(last, last)

    def on_reset(self, tick: int, took_part: Set[int]) -> None:
        lossless = self._losses_show and self._reception.loss_seen < self._last_reset
        troubles = sum(self._counts[key] for key in _TROUBLES)
        lossless &= troubles == self._troubles and not self._life.isolated
        self._troubles = troubles
        for rank, mismatch in self._last_mismatch.items():
            if self._drifts[rank] < _RESETS_TO_BLAME_GAINS:
                drifted = mismatch >= self._compare_from  # so after the last result was in place
                heard = self._has_heard_result(rank, took_part)
                self._drifts[rank] = (self._drifts[rank] + drifted) * (lossless and heard)
        self._name_other_gains()
        self._last_reset = tick
        self.confirm(tick)
        settled = max(self._history.now, tick + self._schedule.check_lag_ticks)
        self._compare_from = settled + SETTLED_TICKS

    def _has_heard_result(self, rank: int, took_part: Set[int]) -> bool:
        """A peer that did not answer the call may not have heard the result either."""
        return rank in took_part

    def forget(self, rank: int) -> None:
        self._last_mismatch.pop(rank, None)
        self._drifts.pop(rank, None)
        self._name_other_gains()

    def _name_other_gains(self) -> None:
        self.other_gains = sorted(r for r, n in self._drifts.items() if n >= _RESETS_TO_BLAME_GAINS)

    def check_value(self, tick: int) -> int | None:
        """For a heartbeat of this tick; None if we have nothing settled to show."""
        settled = self._settled(tick)
        return None if settled is None else self._check.of(settled, tick)

    def compare(self, sender: int, tick: int, theirs: int) -> None:
        if (settled := self._settled(tick)) is None:
            return
        if self._check.matches(settled, tick, theirs):
            self._mismatches.pop(sender, None)
            calm = (tick - self._last_mismatch.get(sender, tick)) / self._schedule.timeout_ticks
            if calm > _TIMEOUTS_TO_FORGET:
                self.forget(sender)
            elif calm > _TIMEOUTS_TO_CLEAR and sender in self.other_gains:
                self._drifts[sender] -= 1  # one more drift names it again
                self._name_other_gains()
            return
        self._counts["check_mismatches"] += 1
        self._mismatches[sender] += 1
        self._last_mismatch[sender] = tick
        if self._is_believed(sender):
            self.mark_diverged(settled.number)
            return
        self._reception.suspect_loss(tick)
        # One of us may have lost a sender's last frame, which its heartbeat will show.
        for rank in self._peers.running:
            self._peers.ask_in_doubt(rank, tick + SETTLED_TICKS * (rank == sender))

    def _is_believed(self, sender: int) -> bool:
        return self._mismatches[sender] >= _MISMATCHES_TO_BELIEVE

    def _settled(self, tick: int) -> Tick | None:
        number = tick - self._schedule.check_lag_ticks
        unsettled = self._life.joining or self._reception.with_gaps or tick < self._compare_from
        return None if unsettled else self._history.exact(number)


class MajorityAgreement(Agreement):
    """On an overbooked bus the odd one out asks for a reset first, and nobody answers a call."""

    def _has_heard_result(self, rank: int, took_part: Set[int]) -> bool:
        return True

    def _is_believed(self, sender: int) -> bool:
        against = sum(count >= _MISMATCHES_TO_BELIEVE for count in self._mismatches.values())
        outvoted = 2 * against > len(self._peers.running)
        return outvoted or self._mismatches[sender] >= _MISMATCHES_WITH_A_MINORITY
