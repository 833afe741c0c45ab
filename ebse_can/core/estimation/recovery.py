"""Getting the guarantee back after a fault, as soon as that is sound.

The triggers may use up the whole bound, so a remainder has no room beside them. Agents make room:
they lower their thresholds until the remainder fits, and raise them again as it decays. An agent
makes room alone for what only it knows of, and all do for what all have seen.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ebse_can.core.estimation.history import History
from ebse_can.core.estimation.remainder import Envelope, Remainder
from ebse_can.core.estimation.rules import Rule, Trigger
from ebse_can.core.estimation.tick import Tick, Vector
from ebse_can.network.model import Array, Member

_SLACK_TICKS = 400
_OF_BOUND, _OF_CHECK_UNIT = 1e-7, 1e-4  # a remainder this small is rounding
_WORTH_TIGHTENING = 8  # bounds; a larger remainder is left to decay first
_SKEW_TICKS = 2  # by which the others may begin to tighten later than we do
# Where nobody knows the remainder, these multiples of what was seen stand for it.
_OF_DIFFERENCE, _OF_CORRECTION, _UNKNOWN_BOUNDS = 2, 2, 100


@dataclass(frozen=True)
class Room:
    """What some agents can make room for, in each state."""

    bound: Array
    by_age: Array  # once they have told everything for 0, 1, ... ticks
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
        self.innovation = np.abs(self.CA) @ rule.largest_distance + np.abs(self.CB) @ self.untold
        self.everyones_room = self._room(network.agents)
        self._rooms: dict[int, Room] = {}

    def room_of(self, member: Member) -> Room:
        if member.rank not in self._rooms:
            self._rooms[member.rank] = self._room([member])
        return self._rooms[member.rank]

    def _room(self, agents: Sequence[Member]) -> Room:
        bound = np.minimum(self.rule.bound(agents), 1e100)
        by_age = np.minimum(self.rule.slack(agents, _SLACK_TICKS), 1e100)
        return Room(bound, by_age, self.envelope.peaks @ bound)

    def slack(self, room: Room, age: int) -> Array:
        age, cycle = max(age, 0), len(self.rule.network.cycle)
        faded = room.bound - room.tail * self.envelope.decay ** max(0, age - cycle + 1)
        slack: Array = np.maximum(room.by_age[min(age, len(room.by_age) - 1)], faded)
        return slack


class Recovery:
    """One agent's account. While it is `active`, call `update` at each close.

    `settling` says that the remainder may not fit, and `own_cause` that only we know why.
    """

    def __init__(
        self, plan: RecoveryPlan, member: Member, trigger: Trigger, history: History
    ) -> None:
        self._plan, self._rule, self._network = plan, plan.rule, plan.rule.network
        self._member, self._trigger, self._history = member, trigger, history
        self._own = Remainder(plan.envelope, plan.negligible)
        self._shared = Remainder(plan.envelope, plan.negligible)
        self._room = plan.room_of(member)
        self._absent: dict[int, Array] = {}  # by rank: its inputs when it went
        self._done = self._age = 0  # the last tick accounted for; ticks of tightening
        self._inherited, self._following = 0.0, False
        self.active = self.settling = self.own_cause = False
        self.tightening = 0.0

    def activate(self, tick: int) -> None:
        """From this tick on, a reading of ours may be missing, or a frame not have been enough."""
        if not self.active:
            self.active, self._done = True, tick - 1

    def on_joined(self, tick: int) -> None:
        """We saw nothing of what the others recover from, so we make room while they do."""
        self._trigger.take_overshoot()
        self.activate(tick)
        self._following = True

    def on_departure(self, agent: Member, last_tick: int, tick: int) -> None:
        """A peer has not been heard since `last_tick`. Its readings are taken to be missing."""
        self.activate(tick)
        known = self._history.at(min(max(last_tick, self._history.oldest), self._history.now))
        self._absent[agent.rank] = self._expected(known.number - 1)[agent.inputs]
        earlier = Remainder(self._plan.envelope, self._plan.negligible)
        if (share := self._rule.lost_with(agent)) is not None:
            earlier.add(np.diag(share))
        for number in range(min(last_tick, self._done) + 1, self._done + 1):
            self._step(number, [], [agent], [earlier], earlier)
        self._shared.absorb(earlier)

    def on_return(self, rank: int, tick: int) -> None:
        self._catch_up(tick)
        self._absent.pop(rank, None)

    def on_unknown(self, tick: int) -> None:
        """An agent has gone with its account of a fault."""
        self._add_shared(_UNKNOWN_BOUNDS * self._rule.largest_distance, tick)

    def on_disagreement(self, difference: Vector | None, tick: int) -> None:
        """Estimates differed: by this much, if a reset has shown it. Triggers were misled, and
        the corrections since tell by how much."""
        history, largest = self._history, np.zeros(len(self._network.A))
        history.replay()
        for each in (history.ticks[number] for number in range(history.oldest, history.now + 1)):
            if each.sensor_frames:
                moved = np.subtract(each.replaced if each.reset else each.estimate, each.prior)
                largest = np.maximum(largest, np.abs(moved))
        self._add_shared(
            _OF_CORRECTION * largest + _OF_DIFFERENCE * np.abs(difference or 0.0), tick
        )

    def on_share_dropped(self, reset_tick: int, tick: int) -> None:
        if share := self._trigger.share(reset_tick):
            self.activate(tick)
            self._own.add(np.array(share)[:, None])

    def on_actuator_failure(self, tick: int) -> None:
        """Our inputs may be anywhere in their ranges."""
        self.activate(tick)
        inputs = [self._network.inputs[i] for i in self._member.inputs]
        spans = [(each.high - each.low) * each.resolution for each in inputs]
        self._own.add(self._network.input_error_gain[:, self._member.inputs] * spans)

    def _add_shared(self, sizes: Array, tick: int) -> None:
        self.activate(tick)
        self._shared.add(np.diag(sizes))

    def update(self, tick: int, peers_settling: bool, peer_joining: bool) -> None:
        self._catch_up(tick)
        for columns in self._trigger.take_overshoot():
            self._own.add(columns)
        lasting = bool(self._absent or self._unread(tick))
        if not tick % len(self._network.cycle) and not lasting:
            self._own.look_ahead()
            self._shared.look_ahead()
        plan, most, applied = self._plan, self._rule.most_tightening, self.tightening
        self._age = self._age + 1 if applied else 0
        own = self._own.share_of(plan.slack(self._room, self._age))
        needed = own + self._shared.share_of(
            plan.slack(plan.everyones_room, self._age - _SKEW_TICKS)
        )
        self.settling, self.own_cause = needed > applied, own > applied
        if lasting:
            # Other flags say that now. But a joiner must hear it before its first estimate.
            self.settling, self.own_cause, needed = peer_joining, False, 0.0
        elif self.settling:
            size = self._own.share_of(self._room.bound)
            size += self._shared.share_of(plan.everyones_room.bound)
            needed = most if size < _WORTH_TIGHTENING else 0.0
            self._age *= applied == most
        self._following &= peers_settling
        self._inherited = most if self._following else self._inherited * plan.envelope.decay
        self._inherited *= self._inherited > _OF_BOUND
        self.tightening = max(needed, self._inherited)
        self.active = bool(self._own or self._shared or self._absent or self.tightening)

    def _catch_up(self, tick: int) -> None:
        absent = [self._network.agents[rank] for rank in self._absent]
        for number in range(self._done + 1, tick + 1):
            self._step(
                number, self._unread(number), absent, [self._own, self._shared], self._shared
            )
        self._done = max(self._done, tick)

    def _step(
        self,
        number: int,
        unread: list[int],
        absent: list[Member],
        moving: list[Remainder],
        of_absent: Remainder,
    ) -> None:
        """A reading that nobody took corrects neither observer. So e = z + r follows the dynamics
        without that sensor, while the triggers account for z as if it had read the prediction."""
        plan, step = self._plan, self._network.cycle[number % len(self._network.cycle)]
        theirs = [i for agent in absent for i in agent.outputs]
        dynamics, missing = step.error_dynamics, unread + theirs
        if missing:
            dynamics = dynamics + step.L[:, missing] @ plan.CA[missing]
        for remainder in moving:
            remainder.advance(dynamics, nominal=not missing)
        if unread:
            share = np.abs(plan.CA[unread]) @ np.abs(self._recent_share(number - 1))
            self._own.add(step.L[:, unread] * (plan.innovation[unread] + share))
        if theirs:
            of_absent.add(step.L[:, theirs] * plan.innovation[theirs])
        if inputs := [i for agent in absent for i in agent.inputs]:
            gain = step.input_error_gain + step.L[:, missing] @ plan.CB[missing]
            of_absent.add(gain[:, inputs] * self._untold(absent, inputs, number - 1))

    def _untold(self, absent: list[Member], inputs: list[int], number: int) -> Array:
        """An absent agent's actuators stay as they were, or are at their safe values."""
        if self._network.F is None:
            return np.zeros(len(inputs))  # nobody reads them, so all assume the last value
        expected, channels = self._expected(number)[inputs], self._network.inputs
        safe = np.array([channels[i].safe - channels[i].operating_point for i in inputs])
        last = np.concatenate([self._absent[agent.rank] for agent in absent])
        sizes: Array = np.maximum(np.abs(expected - safe), np.abs(expected - last))
        sizes += self._plan.untold[inputs]
        return sizes

    def _expected(self, number: int) -> Array:
        history = self._history
        history.replay()
        number = max(min(number, history.now - 1), history.oldest)
        known = number < history.now
        return np.array(history.ticks[number].expected if known else [0.0] * len(self._plan.untold))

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
