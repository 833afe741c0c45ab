"""Whether control runs, under `safety.latch`. Like the estimate, it follows from the frames."""

from collections.abc import Mapping
from typing import NamedTuple

from ebse_can.wire.messages import Order
from ebse_can.wire.schedule import SETPOINT_LEAD_TICKS

# A start that is given before its sender can know of a stop takes effect within this long of it.
_GUARD_TICKS = 2 * SETPOINT_LEAD_TICKS
_ORDERS, _RANKS, _GUARDS, _STARTS = 4, 64, 16, 16


class Latch(NamedTuple):
    order: Order = Order.NOT_STARTED  # the one in force
    rank: int = 0  # who gave it
    guard_ticks: int = 0  # a start is ignored until these have passed
    starts: int = 0  # how many there have been, modulo 16

    @property
    def stopped(self) -> bool:
        return self.order is not Order.START

    def after(self, orders: Mapping[int, int]) -> "Latch":
        """One tick later, given the orders by rank that take effect then. The first stop stands."""
        if stops := [(rank, order) for rank, order in orders.items() if order != Order.START]:
            rank, order = (self.rank, self.order) if self.stopped else min(stops)
            return Latch(Order(order), rank, _GUARD_TICKS, self.starts)
        if self.guard_ticks:
            return self._replace(guard_ticks=self.guard_ticks - 1)
        if orders and self.stopped:
            return Latch(Order.START, min(orders), 0, (self.starts + 1) % _STARTS)
        return self

    def to_number(self) -> float:
        """A whole number, which a reset carries exactly."""
        return self.order + _ORDERS * (
            self.rank + _RANKS * (self.guard_ticks + _GUARDS * self.starts)
        )

    @classmethod
    def from_number(cls, number: float) -> "Latch":
        rest, order = divmod(int(number), _ORDERS) if number == number else (0, Order.FAULT)
        rest, rank = divmod(rest, _RANKS)
        starts, guard_ticks = divmod(rest, _GUARDS)
        return cls(Order(order), rank, guard_ticks, starts % _STARTS)
