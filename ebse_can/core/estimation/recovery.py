"""Getting the guarantee back after a fault, as soon as that is sound.

The triggers may use up the whole bound, so a remainder has no room beside them. Agents make room:
they lower their thresholds until the remainder fits, and raise them again as it decays. An agent
makes room alone for what only it knows of, and all do for what all have seen.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ebse_can.core.estimation.aliasing import AliasWatch
from ebse_can.core.estimation.history import History
from ebse_can.core.estimation.remainder import Envelope, Remainder
from ebse_can.core.estimation.rules import Rule, Trigger
from ebse_can.core.estimation.tick import Tick, Vector
from ebse_can.network.model import Array, Member

_SLACK_TICKS, _SPANS = 400, 48
_OF_BOUND, _OF_CHECK_UNIT = 1e-7, 1e-4  # a remainder this small is rounding
_WORTH_TIGHTENING = 8  # bounds; a larger remainder is left to decay first
_SKEW_TICKS = 2  # by which the others may begin to tighten later than we do
# Where nobody knows the remainder, these multiples of what was seen stand for it.
_OF_DIFFERENCE, _OF_CORRECTION, _UNKNOWN_BOUNDS = 2, 2, 100
# The most ticks at one close: that are accounted for, and whose corrections are looked at.
_MOST_STEPS, _MOST_SCANNED = 3, 16
_SHORT_LAG_TICKS, _CACHED_CYCLES = 2, 4
_LARGE_ORDER, _MOST_STEPS_IF_LARGE, _SHORT_LAG_TICKS_IF_LARGE = 32, 2, 8
_GAP_TICKS = 8  # see `watch_turns`
_WATCHED_TICKS, _SURPRISING_BOUNDS = 16, 10  # see `_watch_corrections`
_BUSY_WORK = 3  # of the history. Beyond that, the account only keeps pace.


@dataclass(frozen=True)
class Room:
    """What some agents can make room for, in each state."""

    bound: Array
    by_age: Array  # once they have told everything for 0, 1, ... ticks
    by_span: Array  # the same after each of the plan's `spans`
    tail: Array  # what is left of their earlier silence is at most this, times the decay


class RecoveryPlan:
    """What all agents of a network share of it."""

    def __init__(self, rule: Rule, check_units: Vector) -> None:
        self.rule, self.envelope = rule, Envelope(rule.network)
        network = rule.network
        self.negligible = _OF_BOUND * rule.bound(network.agents)
        if network.file.trigger.rule == "paper":
            self.negligible += _OF_CHECK_UNIT * np.array(check_units)
        self.negligible[len(network.states) :] = math.inf
        self.CA, self.CB = network.C @ network.A, network.C @ network.B
        thresholds = {
            i: g.threshold for a in network.agents for g in a.actuators for i in g.channels
        }
        self.untold = np.array([thresholds[i] for i in range(len(network.inputs))])
        self.innovation = rule.bound_of(self.CA) + np.abs(self.CB) @ self.untold
        self.spans = np.geomspace(
            1, math.log(_OF_BOUND, self.envelope.decay) + _SLACK_TICKS, _SPANS
        )
        self.everyones_room = self._room(network.agents)
        self._rooms: dict[int, Room] = {}
        self.without = lru_cache(_CACHED_CYCLES * len(network.cycle))(self._without)
        self.safe = np.array([each.safe - each.operating_point for each in network.inputs])
        self.is_large = len(network.A) > _LARGE_ORDER
        self.most_steps = _MOST_STEPS_IF_LARGE if self.is_large else _MOST_STEPS
        self.short_lag_ticks = _SHORT_LAG_TICKS_IF_LARGE if self.is_large else _SHORT_LAG_TICKS
        self.unknown = _UNKNOWN_BOUNDS * rule.largest_distance
        self.surprising = _SURPRISING_BOUNDS * rule.bound(network.agents)
        self.lost_with = {a.rank: rule.lost_with(a) for a in network.agents if a.speaks}

    def _without(self, missing: tuple[int, ...], phase: int) -> tuple[Array, Array]:
        """The error's dynamics, and the gain of untold inputs, with these outputs unread."""
        step, rows = self.rule.network.cycle[phase], list(missing)
        return (
            step.error_dynamics + step.L[:, rows] @ self.CA[rows],
            step.input_error_gain + step.L[:, rows] @ self.CB[rows],
        )

    def room_of(self, member: Member) -> Room:
        if member.rank not in self._rooms:
            self._rooms[member.rank] = self._room([member])
        return self._rooms[member.rank]

    def _room(self, agents: Sequence[Member]) -> Room:
        bound = np.minimum(self.rule.bound(agents), 1e100)
        by_age = np.minimum(self.rule.slack(agents, _SLACK_TICKS), 1e100)
        room = Room(bound, by_age, by_age, self.envelope.peaks @ bound)
        by_span = [self.slack(room, int(span) - _SKEW_TICKS) for span in self.spans]
        return replace(room, by_span=np.array(by_span))

    def slack(self, room: Room, age: int) -> Array:
        age, cycle = max(age, 0), len(self.rule.network.cycle)
        faded = room.bound - room.tail * self.envelope.decay ** max(0, age - cycle + 1)
        slack: Array = np.maximum(room.by_age[min(age, len(room.by_age) - 1)], faded)
        return slack


class Outlook(NamedTuple):
    """An agent's two remainders, in bounds, and the most ticks until they fit."""

    own: float
    shared: float
    ticks: float

    def after(self, ticks: int, decay: float) -> "Outlook":
        left = decay**ticks
        return Outlook(self.own * left, self.shared * left, max(self.ticks - ticks, 0))


class _Accounts(NamedTuple):
    """The remainder that only we know of, and the one that all have seen."""

    own: Remainder
    shared: Remainder


@dataclass
class _Absence:
    """A peer's readings are taken to be missing from `first` to `last`."""

    rank: int
    outputs: list[int]
    inputs: list[int]
    last_values: Vector  # of those inputs
    first: int
    done: int  # the last tick for which its part is in the account
    last: float = math.inf


@dataclass
class _Disagreement:
    """By state: how far estimates differed, and the largest correction before `next_tick`."""

    difference: Array
    largest: Array
    next_tick: int


class Recovery:
    """One agent's account. While it is `active`, call `update` at each close.

    `settling` says that the remainder may not fit, and `own_cause` that only we know why.

    The account moves through the ticks a few at a time. It falls behind after missed ticks, and
    goes back for a peer that turns out to have been silent. Until it is up to date, it is settling.
    """

    def __init__(
        self, plan: RecoveryPlan, member: Member, trigger: Trigger, history: History
    ) -> None:
        self._plan, self._rule, self._network = plan, plan.rule, plan.rule.network
        self._member, self._trigger, self._history = member, trigger, history
        self._room = plan.room_of(member)
        self.wrapping = [i for i in member.outputs if self._network.outputs[i].turn]
        self._last_read: dict[int, int] = {}
        self._longest_gap = {i: _GAP_TICKS + g.every for g in member.sensors for i in g.channels}
        self._alias = AliasWatch(self._network, history)
        self._done = 0  # the last tick accounted for
        self._accounts = self._new_accounts()  # at that tick
        self._ahead: dict[int, _Accounts] = {}  # what is to be added at later ticks
        self._absences: list[_Absence] = []
        self._last_departure = -1  # when it was noticed
        self._failed: dict[int, list[int]] = {}  # peers' outputs, by tick
        self._disagreement: _Disagreement | None = None
        self._own_done = self._last_missed = 0  # the last tick of ours accounted for, and missed
        self._watched_until = -1
        self._age = 0  # ticks of tightening
        self._inherited, self._following = 0.0, False
        self.active = self.settling = self.own_cause = False
        self.tightening = 0.0

    def _new_accounts(self) -> _Accounts:
        plan = self._plan
        return _Accounts(*(Remainder(plan.envelope, plan.negligible) for _ in _Accounts._fields))

    def activate(self, tick: int) -> None:
        """From this tick on, a reading of ours may be missing, or a frame not have been enough."""
        if not self.active:
            self.active, self._done, self._own_done = True, tick - 1, tick - 1
            self._alias.on_fault()

    def _after(self, tick: int) -> _Accounts:
        """Where to add what has come about by the end of this tick."""
        self.activate(tick + 1)
        if tick <= self._done:
            return self._accounts
        if tick not in self._ahead:
            self._ahead[tick] = self._new_accounts()
        return self._ahead[tick]

    def on_missed(self, ticks: range) -> None:
        self.activate(ticks[0])
        self._last_missed = ticks[-1]

    def on_joined(self, tick: int) -> None:
        """We saw nothing of what the others recover from, so we make room while they do."""
        self._trigger.take_overshoot()
        self.activate(tick)
        self._alias.on_joined(tick)
        self._following = True
        self._watch_from(tick)

    def on_departure(self, agent: Member, last_tick: int, tick: int) -> None:
        """A peer has not been heard since `last_tick`."""
        self.activate(tick)
        if last_tick < self._history.oldest - 1:
            self.on_unknown(tick)
        self._last_departure = tick
        last_tick = min(max(last_tick, self._history.oldest - 1), tick - 1)
        expected = self._expected(last_tick - 1)
        outputs, inputs = agent.outputs, agent.inputs
        values = [expected[i] for i in inputs]
        self._absences.append(
            _Absence(agent.rank, outputs, inputs, values, last_tick + 1, last_tick)
        )
        if last_tick < self._done:
            if any(self._accounts):
                self._ahead[self._done], self._accounts = self._accounts, self._new_accounts()
            self._done = last_tick
        if (share := self._plan.lost_with[agent.rank]) is not None:
            self._after(last_tick).shared.add_box(share)

    def on_return(self, rank: int, tick: int) -> None:
        for absence in self._absences:
            if absence.rank == rank:
                absence.last = min(absence.last, tick)
        self._watch_from(tick)

    def on_unknown(self, tick: int) -> None:
        """An agent has gone with its account of a fault."""
        self._after(tick - 1).shared.add_box(self._plan.unknown)

    def on_disagreement(self, difference: Vector | None, tick: int) -> None:
        """Estimates differed: by this much, if a reset has shown it. Triggers were misled, and
        the corrections since tell by how much."""
        self.activate(tick)
        self._watch_from(tick)
        if self._disagreement is None:
            zero = np.zeros(len(self._network.A))
            self._disagreement = _Disagreement(zero, zero, self._history.oldest)
        self._disagreement.difference = self._disagreement.difference + np.abs(difference or 0.0)

    def _scan(self, found: _Disagreement, tick: int) -> None:
        """Look for the largest recent correction. When all have been seen, add the margin."""
        history = self._history
        corrections: list[tuple[Vector, Vector]] = []
        found.next_tick = max(found.next_tick, history.oldest)
        while found.next_tick <= tick and len(corrections) < _MOST_SCANNED:
            if (each := history.ticks[found.next_tick]).sensor_frames:
                corrections.append((each.replaced if each.reset else each.estimate, each.prior))
            found.next_tick += 1
        if corrections:
            moved = np.abs(np.diff(corrections, axis=1)).max(axis=(0, 1))
            found.largest = np.maximum(found.largest, moved)
        if found.next_tick > tick:
            sizes = _OF_CORRECTION * found.largest + _OF_DIFFERENCE * found.difference
            self._after(tick - 1).shared.add_box(sizes)
            self._disagreement = None

    def _watch_from(self, tick: int) -> None:
        self._watched_until = tick + _WATCHED_TICKS + len(self._network.cycle)

    def _watch_corrections(self, tick: int) -> None:
        """What an agent did while it was unheard shows only in the others' readings, and in its
        own once they are back. A correction of many bounds is then beyond every account."""
        each = self._history.ticks[tick]
        if each.sensor_frames:
            moved = np.abs(np.subtract(each.replaced if each.reset else each.estimate, each.prior))
            if (moved > self._plan.surprising).any():
                self._after(tick - 1).shared.add_box(_OF_CORRECTION * moved)

    def on_share_dropped(self, reset_tick: int, tick: int) -> None:
        if share := self._trigger.share(reset_tick):
            self._after(tick - 1).own.add(np.array(share)[:, None])

    def watch_turns(self, tick: Tick, peers_settling: bool) -> None:
        """About half a turn from its prediction, the centralized observer may take a reading the
        other way round. While there is a remainder, a quarter of a turn counts as near enough.
        After a long gap in the readings, the two observers may be that far apart themselves."""
        for i in self.wrapping:
            if tick.samples is None or (count := tick.samples[i]) is None:
                continue
            output = self._network.outputs[i]
            margin = output.turn / 4 if self.active or peers_settling else self._plan.innovation[i]
            innovation = output.short_way(output.deviation(count) - tick.predicted[i])
            gap = tick.number - self._last_read.get(i, -1)
            self._last_read[i] = tick.number
            if abs(innovation) + margin >= output.turn / 2 or gap > self._longest_gap[i]:
                gain = self._network.cycle[tick.number % len(self._network.cycle)].L
                self._after(tick.number).own.add(gain[:, [i]] * output.turn)

    def on_actuator_failure(self, tick: int) -> None:
        """Our inputs may be anywhere in their ranges."""
        inputs = [self._network.inputs[i] for i in self._member.inputs]
        spans = [(each.high - each.low) * each.resolution for each in inputs]
        gain = self._network.input_error_gain[:, self._member.inputs]
        self._after(tick - 1).own.add(gain * spans)

    def update(
        self, tick: int, peers_settling: bool, peer_joining: bool, failed: list[int]
    ) -> None:
        """`failed` are the peers' outputs that may have no reading. Each accounts for its own, but
        what we account for decays more slowly without them."""
        if failed:
            self._failed[tick] = failed
        steps = self._steps_allowed(tick)
        if self._disagreement:
            self._scan(self._disagreement, tick)
        if watching := tick <= self._watched_until or bool(self._absences):
            self._watch_corrections(tick)
        for number in range(self._done + 1, min(tick, self._done + steps) + 1):
            self._step(number)
        if overshoot := self._trigger.take_overshoot():
            self._after(tick).own.add(np.hstack(overshoot))
        self._absences = [each for each in self._absences if each.last > self._done]
        self._age = self._age + 1 if self.tightening else 0
        aliased = self._alias.review(tick)
        up_to_date = self._done >= tick and not (self._disagreement or aliased)
        if any(each.last > tick for each in self._absences) or self._unread(tick):
            # Other flags say that now. But a joiner must hear it before its first estimate.
            self.settling, self.own_cause, needed = peer_joining, False, 0.0
        elif aliased:
            self.settling, self.own_cause, needed = True, True, 0.0
        elif not up_to_date:
            own = [accounts.own for accounts in (self._accounts, *self._ahead.values())]
            self.settling, self.own_cause = True, self._done < self._last_missed or any(own)
            needed = self.tightening
        else:
            needed = self._make_room(tick)
        self._following &= peers_settling
        most, decay = self._rule.most_tightening, self._plan.envelope.decay
        self._inherited = most if self._following else self._inherited * decay
        self._inherited *= self._inherited > _OF_BOUND
        self.tightening = max(needed, self._inherited)
        self.active = bool(
            any(self._accounts) or self._absences or self.tightening or watching or not up_to_date
        )

    def _steps_allowed(self, tick: int) -> int:
        if tick == self._last_departure:
            return 0  # more may follow, and take us back again
        if self._disagreement or self._history.work > _BUSY_WORK:
            return 1
        # Steps with absent peers cost most, and a short lag is soon made up once they are back.
        can_wait = self._absences and tick - self._done <= self._plan.short_lag_ticks
        return 1 if can_wait else self._plan.most_steps

    def _make_room(self, tick: int) -> float:
        """Say whether the remainder fits now, and return the tightening that it calls for."""
        (own, shared), plan = self._accounts, self._plan
        most, applied = self._rule.most_tightening, self.tightening
        if cycle_starts := not tick % len(self._network.cycle):
            own.look_ahead()
            shared.look_ahead()
        our_slack = plan.slack(self._room, self._age)
        their_slack = plan.slack(plan.everyones_room, self._age - _SKEW_TICKS)
        ours = own.share_of(our_slack)
        theirs = shared.share_of(their_slack)
        if (needed := ours + theirs) <= applied:
            self.settling = self.own_cause = False
            return needed
        # While we make all the room that we can, it is enough that our own remainder fits for now.
        # The shared one must fit for good, as a joiner makes room only while we say `settling`.
        if applied == most:
            if cycle_starts:
                own.look_closely()
            ours = own.share_of(our_slack, soon=True)
            needed = ours + theirs
        self.settling, self.own_cause = needed > applied, ours > applied
        self._age *= applied == most
        return most if self._size() < _WORTH_TIGHTENING or not self.settling else 0.0

    def _size(self) -> float:
        own, shared = self._accounts
        return own.share_of(self._room.bound) + shared.share_of(self._plan.everyones_room.bound)

    def outlook(self, tick: int) -> Outlook | None:
        """None while a fault lasts, or the account is not up to date."""
        (own, shared), plan = self._accounts, self._plan
        if self._done < tick or self._disagreement or self._absences or self._alias.suspected:
            return None
        if (size := self._size()) == math.inf:
            return None
        decay, everyone = plan.envelope.decay, plan.everyones_room
        # It decays until tightening is worth it, and then the room grows as well.
        wait = (
            0.0 if self.tightening else max(0.0, math.log(_WORTH_TIGHTENING / (size + 1e-9), decay))
        )
        needed = sum(
            remainder.shares_of(np.maximum(room.by_span, plan.slack(room, self._age - _SKEW_TICKS)))
            for remainder, room in ((own, self._room), (shared, everyone))
        )
        fits = needed * decay ** (wait + plan.spans) <= self._rule.most_tightening
        if not fits.any():  # with no room to make, it must decay to nothing
            fits[-1] = True
        ticks = wait + float(plan.spans[fits.argmax()]) + len(self._network.cycle)
        return Outlook(own.share_of(everyone.bound), shared.share_of(everyone.bound), ticks)

    def _step(self, number: int) -> None:
        """A reading that nobody took corrects neither observer. So e = z + r follows the dynamics
        without that sensor, while the triggers account for z as if it had read the prediction."""
        plan, step = self._plan, self._network.cycle[number % len(self._network.cycle)]
        unread = self._unread(number) if number > self._own_done else []
        absent = [each for each in self._absences if each.first <= number <= each.last]
        theirs = [i for each in absent for i in each.outputs] + self._failed.pop(number, [])
        missing = tuple(sorted({*unread, *theirs}))
        dynamics, gain = plan.without(missing, number % len(self._network.cycle))
        for remainder in self._accounts:
            remainder.advance(dynamics, nominal=not missing)
        if unread:
            share = np.abs(plan.CA[unread]) @ np.abs(self._recent_share(number - 1))
            share += np.abs(plan.CB[unread]) @ self._own_untold(number - 1)
            self._accounts.own.add(step.L[:, unread] * (plan.innovation[unread] + share))
        if theirs and not plan.is_large:
            self._add_excess_share(theirs, step.L, number - 1)
        if new := [each for each in absent if each.done < number]:
            outputs = [i for each in new for i in each.outputs]
            inputs = [i for each in new for i in each.inputs]
            unsent = step.L[:, outputs] * plan.innovation[outputs]
            untold = gain[:, inputs] * self._untold(new, inputs, number - 1)
            self._accounts.shared.add(np.hstack([unsent, untold]))
            for each in new:
                each.done = number
        if waiting := self._ahead.pop(number, None):
            for remainder, addition in zip(self._accounts, waiting, strict=True):
                remainder.absorb(addition)
        self._done, self._own_done = number, max(self._own_done, number)

    def _add_excess_share(self, missing: list[int], gain: Array, number: int) -> None:
        """`plan.innovation` takes our share to be within the bound, which it is not while we cannot
        send. A large network cannot afford a second account, and goes by the margins."""
        share = np.abs(self._recent_share(number))
        if (share > self._plan.surprising).any():
            self._accounts.own.add(gain[:, missing] * (np.abs(self._plan.CA[missing]) @ share))

    def _untold(self, absent: list[_Absence], inputs: list[int], number: int) -> Array:
        """An absent agent's actuators stay as they were, or are at their safe values."""
        if self._network.F is None:
            return np.zeros(len(inputs))  # nobody reads them, so all assume the last value
        expected = np.array(self._expected(number))[inputs]
        last = [value for each in absent for value in each.last_values]
        sizes: Array = np.maximum(abs(expected - self._plan.safe[inputs]), abs(expected - last))
        sizes += self._plan.untold[inputs]
        return sizes

    def _expected(self, number: int) -> Vector:
        history = self._history
        number = max(min(number, history.now - 1), history.oldest)
        known = number < history.now
        return history.at(number).expected if known else [0.0] * len(self._plan.untold)

    def _own_untold(self, number: int) -> Array:
        """In a stall our actuators stand still, while the others take them to be controlled."""
        untold, tick = np.zeros(len(self._plan.untold)), self._history.ticks.get(number)
        if tick and tick.applied and number < self._history.now:
            expected = self._expected(number)
            for i in self._member.inputs:
                untold[i] = abs(tick.applied[i] - expected[i])
        return untold

    def _recent_share(self, number: int) -> Vector:
        share = self._trigger.share(max(number, self._history.oldest))
        return share or [0.0] * len(self._network.A)

    def _unread(self, number: int) -> list[int]:
        tick: Tick | None = self._history.ticks.get(number)
        return [
            i
            for group in self._member.sensors
            if not number % group.every
            for i in group.channels
            if tick is None
            or tick.samples is None
            or (tick.samples[i] is None and i not in (tick.gated or ()))
        ]
