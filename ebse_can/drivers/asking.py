"""Asking a device for its readings just before each tick, by a remote frame or a SYNC."""

import contextlib
import math
import time

import can

from ebse_can.drivers.base import Context, DriverError
from ebse_can.drivers.can_ports import Port

_LEAST_LEAD_NS = 2_000_000
_OF_ANSWER_TIME, _FADING = 1.5, 0.995


class Question:
    """It goes out as late as the slowest recent answer allows, and at most half a tick early."""

    def __init__(self, port: Port, frame: can.Message, period_ns: int) -> None:
        self._port, self._frame, self._period_ns = port, frame, period_ns
        self.every = 0  # ticks
        self._due_ns = self._planned_ns = 0
        self._took_ns = period_ns / 2

    def before_tick(self, tick: int, due_ns: int) -> None:
        if tick % self.every or abs(due_ns - self._due_ns) < self._period_ns // 2:
            return
        self._due_ns, self._took_ns = due_ns, self._took_ns * _FADING
        lead_ns = min(_LEAST_LEAD_NS + _OF_ANSWER_TIME * self._took_ns, self._period_ns / 2)
        self._port.call_at(planned_ns := due_ns - round(lead_ns), lambda: self._ask(planned_ns))

    def _ask(self, planned_ns: int) -> None:
        self._planned_ns = planned_ns
        with contextlib.suppress(DriverError):  # the missing answer shows it
            self._port.send(self._frame)

    def on_answer(self) -> None:
        if (took_ns := time.monotonic_ns() - self._planned_ns) < self._period_ns:
            self._took_ns = max(self._took_ns, took_ns)


def question(port: Port, frame: can.Message, every: int, context: Context) -> Question:
    """One for all who need this frame, on the ticks that `every` divides."""

    def make() -> Question:
        made = Question(port, frame, round(1e9 * context.period_s))
        context.before_tick.append(made.before_tick)
        return made

    found = context.share(("question", port, frame.arbitration_id, frame.is_extended_id), make)
    found.every = math.gcd(found.every, every)
    return found
