"""The recent ticks. The estimate is a function of their frames, not of the order of arrival."""

from collections.abc import Callable

from ebse_can.core.estimation.rules import Rule, Trigger
from ebse_can.core.estimation.tick import Reset, Tick
from ebse_can.wire.messages import Kind, Message
from ebse_can.wire.schedule import SETPOINT_LEAD_TICKS

_CLEAN = 1 << 62
_SETPOINT = Kind.SETPOINT


class History:
    """Ticks from `oldest` to `now` can still change. Read one through `at`.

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
        # The first step to redo. Tick k's prediction is step 2k, and its correction 2k + 1.
        self._redo = 2 * first

    def holds(self, number: int) -> bool:
        return self.oldest <= number <= self.now

    def at(self, number: int) -> Tick:
        """A tick, with every frame that has come so far taken into account."""
        if self._redo <= 2 * self.now + 1:
            self.replay()
        return self.ticks[number]

    def advance(self, now: int) -> None:
        ticks = self.ticks
        while self.now < now:
            self.now = number = self.now + 1
            if number not in ticks:
                ticks[number] = Tick(number)
            if self._redo > 2 * number:
                self._redo = 2 * number
            if number - self.oldest >= self._length:
                if self._redo < 2 * self.oldest + 2:
                    self.replay()
                self._retire()

    def _retire(self) -> None:
        if self._on_settled:
            self._on_settled(self.ticks[self.oldest])
        self.ticks.pop(self.oldest - 1, None)  # one tick is kept as the base of the oldest
        self.oldest += 1

    def flush(self, last: int) -> None:
        """Hand over the remaining ticks up to this one, as nothing more will arrive."""
        self.replay()
        while self.oldest <= min(last, self.now):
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
            tick.sensor_frames[message], step = values, 2 * number + 1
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
            self._redo = min(self._redo, 2 * number)

    def put_reset(self, number: int, reset: Reset) -> bool:
        """Of two leaders' results for one tick, the one of lower rank stands."""
        if not self.holds(number):
            return False
        tick = self.ticks[number]
        if tick.reset and tick.reset.leader < reset.leader:
            return False
        tick.reset = reset
        self._redo = min(self._redo, 2 * number + 1)
        return True

    def replay(self) -> None:
        """Compute forward from the earliest tick that a frame or a reset has changed."""
        step, now = self._redo, self.now
        if step > 2 * now + 1:
            return
        ticks, rule, trigger = self.ticks, self._rule, self._trigger
        number = step >> 1
        previous = ticks.get(number - 1)
        if step & 1:
            previous = ticks[number]
            rule.correct(previous)
            number += 1
        while number <= now:
            tick = ticks[number]
            rule.predict(previous, tick)
            decided = number < now or tick.samples is not None
            if trigger and decided and not trigger.review(previous, tick):
                self.breached = max(self.breached or 0, number)
            rule.correct(tick)
            previous, number = tick, number + 1
        self._redo = _CLEAN
