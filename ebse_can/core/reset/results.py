"""The receiving half of a reset: putting a round's result into the history."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from ebse_can.core.estimation import History, Reset, Tick, Vector, is_rounding
from ebse_can.core.membership import Event, LifeCycle, State
from ebse_can.core.protocol import Protocol
from ebse_can.core.reset import packed
from ebse_can.core.reset.agreement import Agreement
from ebse_can.core.reset.transfer import Statement, Transfers
from ebse_can.wire.messages import Step
from ebse_can.wire.payloads import RoundStep, StatePage
from ebse_can.wire.schedule import NEVER, SETPOINT_LEAD_TICKS, SETTLED_TICKS


class Jump(NamedTuple):
    """A reset that did more than round the estimates."""

    tick: int
    difference: Vector | None
    was_isolated: bool
    step: int


class Sending(NamedTuple):
    """Who sent a frame of a round, and when it came."""

    rank: int
    tick: int


class ResetResults:
    """Calls and answers wait in `statements` until the agent's `ResetRound` takes them.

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
        self._order, self._rule = len(protocol.network.A), protocol.rule
        # A set-point's frames come before the tick at which it changes.
        wait = protocol.schedule.join_ticks + SETPOINT_LEAD_TICKS * bool(
            self._rule.setpoints.messages
        )
        self._heard_all_from = history.oldest + wait
        self._offers: dict[int, Statement] = {}  # by sender: its last
        self._rounds: dict[int, int] = {}  # by sender: the last that it took part in
        self._transfers = Transfers(protocol)
        self.statements: list[Statement] = []
        self.valid_from = -NEVER if life.joining else 0  # the first tick with a shared estimate
        self.last_result = NEVER  # the tick of the last state that we took
        self.last_reset = NEVER  # of the last round, be it one in which all agreed
        self.last_begun = NEVER  # the tick of the last state that anyone has begun to send
        self.last_sender = Sending(-1, NEVER)
        self._adopting: list[Jump] = []  # results that the replay has yet to bring to the present
        self.jumps: list[Jump] = []

    def take_statements(self) -> list[Statement]:
        statements, self.statements = self.statements, []
        return statements

    def take_jumps(self) -> list[Jump]:
        jumps, self.jumps = self.jumps, []
        return jumps

    @property
    def superseded_until(self) -> int:
        """No frame up to this tick is needed: a result has made up for it, or will."""
        return max(self._heard_all_from if self._life.joining else NEVER, self.last_result)

    def may_ask(self, tick: int) -> bool:
        """Whether a result that we asked for now would be of use."""
        if self._adopting:
            return False
        return not self._life.joining or tick > self._heard_all_from + SETTLED_TICKS

    def on_frame(self, sender: int, tick: int, payload: RoundStep | StatePage) -> None:
        self.last_begun, self._rounds[sender] = max(self.last_begun, tick), tick
        self.last_sender = Sending(sender, self._history.now)
        statement = self._transfers.add(sender, tick, payload)
        if statement is None:
            return
        if statement.step in (Step.CALL, Step.SAME):
            self.last_reset = max(self.last_reset, tick)
        elif statement.step in (Step.OFFER, Step.ABSTAIN):
            self._offers[sender] = statement
        if statement.step == Step.RESULT or self._is_needed_snapshot(statement):
            self.adopt(sender, tick, statement.state, statement.step)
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

    def adopt(self, leader: int, number: int, state: bytes, step: int = Step.RESULT) -> None:
        """Put a result in place of its tick's estimate, and compute forward."""
        life, rule, order = self._life, self._rule, self._order
        if life.joining and number <= max(self._history.oldest, self._heard_all_from):
            return  # we were not yet listening during that tick
        values, setpoints_at = packed.unpack(state), order + len(rule.network.inputs)
        reset = Reset(
            leader,
            values[:order],
            rule.inputs.held_from(values[order:setpoints_at]),
            rule.setpoints.from_state(values[setpoints_at:]),
            fresh=life.state is not State.RUNNING,
        )
        if not self._history.put_reset(number, reset):
            return
        difference = self._difference(self._history.ticks[number])
        self._adopting.append(Jump(number, difference, life.isolated, step))
        self.last_result = max(self.last_result, number)
        if step == Step.RESULT:
            self.last_reset = max(self.last_reset, number)
        self.review()

    @property
    def adopting(self) -> bool:
        return bool(self._adopting)

    def review(self) -> None:
        """A result is ours once the replay has carried it to the newest tick."""
        if self._history.replays_to_reset:
            return
        for jump in self._adopting:
            if (jump.difference or jump.was_isolated) and not self._listen_only:
                self.jumps.append(jump)
            self._counts["resets" if jump.step == Step.RESULT else "snapshots_taken"] += 1
            self.valid_from = min(self.valid_from, jump.tick)
            self._agreement.on_reset(
                jump.tick, {r for r, t in self._rounds.items() if t == jump.tick}
            )
            self._life.on(Event.ADOPTED_RESULT)
        self._adopting.clear()

    def _difference(self, tick: Tick) -> Vector | None:
        """The most by which anyone's estimate differed from the result, if by more than rounding.

        The leader offers nothing, but the differences from a mean add up to 0.
        """
        offers = [each for each in self._offers.values() if each.tick == tick.number]
        estimates = [packed.unpack(each.state)[: self._order] for each in offers]
        offered = [e for e, each in zip(estimates, offers, strict=True) if each.step == Step.OFFER]
        estimates += [] if self._life.joining else [tick.replaced]
        if all(is_rounding(estimate, tick.estimate) for estimate in estimates):
            return None
        differences = [np.subtract(estimate, tick.estimate) for estimate in estimates]
        differences.append(np.subtract(offered or [tick.estimate], tick.estimate).sum(axis=0))
        largest: Vector = np.abs(differences).max(axis=0).tolist()
        return largest
