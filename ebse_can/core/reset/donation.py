"""The reset of an overbooked bus, which has no room for everyone's offer.

One agent that wants no reset itself, the *donor*, sends its own state as the result. One state
serves all who ask, so a donor waits for newcomers that will ask soon, and keeps quiet while another
speaks.
"""

from ebse_can.core.reset import packed
from ebse_can.core.reset.round import Event, ResetRound
from ebse_can.core.reset.transfer import Statement
from ebse_can.wire.messages import Step
from ebse_can.wire.schedule import NEVER, SETTLED_TICKS


class DonorRound(ResetRound):
    _begun = NEVER  # the tick of the last state that we began to send

    @property
    def may_have_to_serve(self) -> bool:
        return self._peers.reset_wanted

    def _on_answer(self, answer: Statement) -> None:
        """A donor calls nobody."""

    def _is_futile(self, now: int) -> bool:
        other = self._results.last_sender
        return super()._is_futile(now) or (other.rank < self._rank and other.tick >= now - 1)

    def _lead(self, now: int, leading: bool, wanted: bool) -> bool:
        if self._is_free(now):
            self._donate_if_due(now, leading, wanted)
        return False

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
            self._announce(tick, packed.state_of(self._history.at(tick)))
            self._on(Event.DONATED)
        elif leading and tick >= self._next_periodic and not self._peers.reset_wanted:
            self._say(Step.SNAPSHOT, tick, packed.state_of(self._history.at(tick)))
        else:
            return
        self._begun = tick
        self._plan_after(tick)
