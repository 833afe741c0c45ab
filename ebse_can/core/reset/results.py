"""The receiving half of a reset: putting a round's result into the history."""

from collections import Counter

from ebse_can.core.estimation import History, Reset, is_rounding
from ebse_can.core.membership import Event, LifeCycle, State
from ebse_can.core.protocol import Protocol
from ebse_can.core.reset import packed
from ebse_can.core.reset.agreement import Agreement
from ebse_can.core.reset.transfer import Statement, Transfers
from ebse_can.wire.messages import Step
from ebse_can.wire.payloads import RoundStep, StatePage
from ebse_can.wire.schedule import NEVER


class ResetResults:
    """Calls and answers wait in `statements` for the agent's `ResetRound`.

    A listener has no round and cannot ask for one, so it takes snapshots too.
    """

    def __init__(
        self,
        protocol: Protocol,
        life: LifeCycle,
        history: History,
        agreement: Agreement,
        counts: Counter[str],
        listen_only: bool,
    ) -> None:
        self._life, self._history, self._agreement = life, history, agreement
        self._counts, self._listen_only = counts, listen_only
        self._order, self._inputs = len(protocol.network.A), protocol.rule.inputs
        self._transfers = Transfers(protocol)
        self.statements: list[Statement] = []
        self.valid_from = -NEVER if life.joining else 0  # the first tick with a shared estimate
        self.last_result = self.last_call = NEVER
        self.last_jump = NEVER  # the last reset that did more than round our estimate

    def on_frame(self, sender: int, tick: int, payload: RoundStep | StatePage) -> None:
        statement = self._transfers.add(sender, tick, payload)
        if statement is None:
            return
        if statement.step in (Step.CALL, Step.SAME):
            self.last_call = max(self.last_call, tick)
        if statement.step == Step.RESULT or self._is_needed_snapshot(statement):
            self.adopt(sender, tick, statement.state)
        elif not self._listen_only:
            self.statements.append(statement)

    def _is_needed_snapshot(self, statement: Statement) -> bool:
        tick = statement.tick
        if statement.step != Step.SNAPSHOT or not (self._listen_only and self._history.holds(tick)):
            return False
        if self._life.joining or packed.state_of(self._history.at(tick)) != statement.state:
            return True
        self._agreement.confirm(tick)
        return False

    def adopt(self, leader: int, number: int, state: bytes) -> None:
        """Put a result in place of its tick's estimate, and compute forward."""
        if self._life.joining and number <= self._history.oldest:
            return  # we were not yet listening during that tick
        values, fresh = packed.unpack(state), self._life.state is not State.RUNNING
        held = self._inputs.held_from(values[self._order :])
        if not self._history.put_reset(number, Reset(leader, values[: self._order], held, fresh)):
            return
        tick = self._history.at(number)
        if not fresh and not is_rounding(tick.replaced, tick.estimate):
            self.last_jump = max(self.last_jump, number)
        self._counts["resets"] += 1
        self.valid_from = min(self.valid_from, number)
        self.last_result = max(self.last_result, number)
        self._life.on(Event.ADOPTED_RESULT)
        self._agreement.on_reset(number)
