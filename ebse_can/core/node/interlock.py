"""An agent's own part in `safety.latch`: it sees to it that a stop takes hold, and stays."""

from collections.abc import Callable

from ebse_can.core.estimation import Latch
from ebse_can.wire.messages import Order

_OUR_OWN = -1  # in place of a count of starts: no start lifts this stop


class Interlock:
    """It outlives the agent's network times. The agent gives the order `owed` until it holds."""

    def __init__(self, rank: int) -> None:
        self._rank = rank
        self.owed: Order | None = None
        self._stop: Latch | None = None  # that keeps our own actuators safe

    def demand_stop(self) -> None:
        """Our actuators go on until it takes effect, so that all stop on one tick."""
        self.owed = Order.STOP

    def trip(self) -> None:
        """Our actuators have gone safe by themselves, or would have but for a stop.

        Only a start that comes after we have seen the network stopped, and are well, lifts that.
        """
        self._stop = (self._stop or Latch(Order.FAULT, self._rank))._replace(starts=_OUR_OWN)

    def review(
        self, shared: Latch | None, heard: Callable[[], bool], tripped: bool
    ) -> Latch | None:
        """At a close, given the network's latch if we know it. Return the one to go by.

        `heard` says whether our last order has been on the wire.
        """
        if shared and shared.stopped:
            self._stop = shared
        if tripped:
            self.trip()
        if shared and shared.stopped:
            # What we know may be old, and a start under way. So a demanded stop is always sent.
            if self.owed is not Order.STOP or (shared.guard_ticks and heard()):
                self.owed = None
        elif shared and self._stop:
            # A stop can be undone with no start: by a reset, or if its frames never left.
            # And a start of ours counts here at once, though its frames may never have left.
            undone = self._stop.starts in (_OUR_OWN, shared.starts)
            if self.owed or undone or (shared.rank == self._rank and not heard()):
                self.owed = self.owed or min(self._stop.order, Order.FAULT)
            else:
                self._stop = None
        return self._stop or shared
