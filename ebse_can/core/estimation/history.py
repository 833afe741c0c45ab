"""The recent ticks. The estimate is a function of their frames, not of the order of arrival."""

import math
from collections.abc import Callable

from ebse_can.core.estimation.rules import Rule, Trigger
from ebse_can.core.estimation.tick import Reset, Tick, is_rounding
from ebse_can.wire.messages import Kind, Message
from ebse_can.wire.schedule import SETPOINT_LEAD_TICKS

_CLEAN = 1 << 62
_SETPOINT = Kind.SETPOINT


class History:
    """Ticks from `oldest` to `now` can still change. Read one through `at`.

    A late frame or a reset calls for a *replay*: computing forward from its tick. `allow` limits
    how much of that is done at once. The newest tick is then computed from the one before as it
    stands, and the history is `behind` until the replay has caught up.

    `on_settled` is given each tick as it leaves, with its final estimate.
    """

    def __init__(
        self,
        rule: Rule,
        length: int,
        first: int,
        trigger: Trigger | None = None,
        on_settled: Callable[[Tick], None] | None = None,
    ) -> None:
        self._rule, self._length, self._trigger = rule, length, trigger
        self._on_settled = on_settled
        self.ticks: dict[int, Tick] = {}
        self.oldest, self.now = first, first - 1
        self.breached: int | None = None  # the last tick at which our frames were not enough
        self.behind = False
        self.replays_to_reset = 0  # that must end before the newest tick has the last reset in it
        # Tick k's prediction is step 2k, and its correction 2k + 1.
        self._redo = 2 * first  # the first step that has changed since the last call of `replay`
        self._resume = _CLEAN  # where the replay under way goes on
        self._again = _CLEAN  # the first step that has changed after that replay had passed it
        self._computed = first - 1  # the newest tick that has an estimate
        self._allowed = math.inf
        self.work = 0  # ticks predicted since the last `advance`

    def allow(self, ticks: int) -> None:
        """Until the next call, replay no more than this many ticks."""
        self._allowed = ticks

    @property
    def replaying(self) -> bool:
        return self._resume < _CLEAN

    def note_breach(self, number: int) -> None:
        self.breached = max(self.breached or 0, number)

    def take_breach(self) -> int | None:
        breached, self.breached = self.breached, None
        return breached

    def holds(self, number: int) -> bool:
        return self.oldest <= number <= self.now

    def at(self, number: int) -> Tick:
        """A tick, with every frame that has come so far taken into account, unless `behind`."""
        if self._redo <= 2 * self.now + 1 or self._resume < _CLEAN:
            self.replay()
        return self.ticks[number]

    def exact(self, number: int) -> Tick | None:
        """The same, but None if we do not hold the tick, or a replay has yet to reach it."""
        if not self.holds(number):
            return None
        if self._allowed and self._is_outdated(number):
            self.replay()
        return None if self._is_outdated(number) else self.ticks[number]

    def _is_outdated(self, number: int) -> bool:
        return 2 * number + 1 >= min(self._redo, self._resume, self._again)

    def advance(self, now: int) -> None:
        ticks, self.work = self.ticks, 0
        while self.now < now:
            if self.now + 1 - self.oldest >= self._length:
                self._retire()
            self.now = number = self.now + 1
            if number not in ticks:
                ticks[number] = Tick(number)
            if self._redo > 2 * number:
                self._redo = 2 * number

    def skip_sample(self) -> None:
        """The newest tick will have none. The trigger has yet to follow it, so it is done again."""
        if self.now >= self.oldest and self.ticks[self.now].samples is None:
            self._redo = min(self._redo, 2 * self.now)

    def _retire(self) -> None:
        after = 2 * self.oldest + 2
        if self._redo < after:
            self.replay()
        if (step := min(self._resume, self._again)) < after:
            self._compute(step, self.oldest)
            self._resume, self._again = max(self._resume, after), max(self._again, after)
        if self._on_settled:
            self._on_settled(self.ticks[self.oldest])
        self.ticks.pop(self.oldest - 1, None)  # one tick is kept as the base of the oldest
        self.oldest += 1

    def flush(self, last: int) -> None:
        """Hand over the remaining ticks up to this one, as nothing more will arrive."""
        while self._on_settled and self.oldest <= min(last, self.now):
            self._retire()

    def put(self, number: int, message: Message, values: tuple[int, ...]) -> None:
        """`number` is `oldest` or later, and at most a few ticks ahead."""
        tick = self.ticks.get(number) or self.ticks.setdefault(number, Tick(number))
        if message.is_input:
            tick.input_frames[message], step = values, 2 * number + 2
        elif message.kind is _SETPOINT:
            number += SETPOINT_LEAD_TICKS
            tick = self.ticks.setdefault(number, Tick(number))
            tick.setpoint_frames, step = (
                (tick.setpoint_frames or {}) | {message: values},
                2 * number,
            )
        else:
            tick.sensor_frames[message], tick.correction, step = values, None, 2 * number + 1
        if step < self._redo:
            self._redo = step

    def take_out(self, number: int, message: Message) -> None:
        """Forget a frame of our own that never reached the wire."""
        number += SETPOINT_LEAD_TICKS * (message.kind is _SETPOINT)
        if number >= self.oldest:
            tick = self.ticks[number]
            (tick.setpoint_frames or {}).pop(message, None)
            tick.sensor_frames.pop(message, None)
            tick.input_frames.pop(message, None)
            tick.correction = None
            self._redo = min(self._redo, 2 * number)

    def put_reset(self, number: int, reset: Reset) -> bool:
        """Of two leaders' results for one tick, the one of lower rank stands."""
        if not self.holds(number):
            return False
        tick = self.at(number)
        if tick.reset and tick.reset.leader < reset.leader:
            return False
        rounds = is_rounding(tick.estimate, reset.estimate) and tick.held == reset.held
        tick.reset = reset
        self._rule.correct(tick)
        self._plan_replay(2 * number + 1)
        self.replays_to_reset = 1 if self._resume <= 2 * number + 1 else 2
        self.behind |= not rounds
        self.replay()
        return True

    def _plan_replay(self, step: int) -> None:
        """One that is under way is never set back, so that it ends however many frames are late."""
        if self._resume == _CLEAN:
            self._resume = step
        elif step < self._resume:
            self._again = min(self._again, step)

    def replay(self) -> None:
        """Compute forward from the earliest tick that a frame or a reset has changed."""
        step, now = self._redo, self.now
        self._redo = _CLEAN
        newest = max(step, 2 * min(now - 1, self._computed + 1))  # from here on, nothing waits
        if step < newest:
            self._plan_replay(step)
            self.behind = True
        while self._resume < _CLEAN:
            first = self._resume >> 1
            if now - first > self._allowed:
                if (last := min(first + int(self._allowed), newest >> 1) - 1) >= first:
                    self._compute(self._resume, last)
                    self._resume, self._allowed = 2 * last + 2, 0
                break
            self._compute(min(self._resume, newest), now)
            self._allowed -= now - first
            self.replays_to_reset = max(0, self.replays_to_reset - 1)
            self._resume, self._again, newest = self._again, _CLEAN, _CLEAN
        if newest <= 2 * now + 1:
            self._compute(newest, now)
        self._computed = now
        self.behind &= self._resume < _CLEAN

    def _compute(self, step: int, last: int) -> None:
        """From this step on, up to the correction of the tick `last`."""
        ticks, rule, trigger, now = self.ticks, self._rule, self._trigger, self.now
        number = step >> 1
        previous = ticks.get(number - 1)
        if step & 1:
            previous = ticks[number]
            rule.correct(previous)
            number += 1
        self.work += last + 1 - number
        while number <= last:
            tick = ticks[number]
            rule.predict(previous, tick)
            decided = number < now or tick.samples is not None
            if trigger and decided and not trigger.review(previous, tick):
                self.note_breach(number)
            rule.correct(tick)
            previous, number = tick, number + 1
