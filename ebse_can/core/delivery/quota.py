"""The ceiling on housekeeping: how many frames of each sort may be on the wire in any second."""

import math
from collections import deque

from ebse_can.wire.messages import Kind
from ebse_can.wire.schedule import NEVER, Schedule

_SECOND_NS = 1_000_000_000
_SPARE_STATE_FRAMES = 2  # a tick's frames count from their echo, which comes after its close


class Quota:
    """Frames count when they are on the wire, however long they had waited. None: no limit."""

    def __init__(self, most: int | None) -> None:
        self.most = math.inf if most is None else most
        self._stamps: deque[int] = deque(maxlen=most or 0)

    def count(self, stamp_ns: int) -> None:
        self._stamps.append(stamp_ns)

    def left(self, now_ns: int) -> float:
        while self._stamps and self._stamps[0] <= now_ns - _SECOND_NS:
            self._stamps.popleft()
        return self.most - len(self._stamps)


class PacedQuota(Quota):
    """It is spent evenly, but for a `burst`.

    Parts of a bus that meet again have not seen each other's frames. If one could spend the whole
    quota just before that, and one just after, that second would have twice as much.
    """

    def __init__(self, most: int, burst: int) -> None:
        super().__init__(most)
        self._burst, self._frame_ns = burst, _SECOND_NS // most
        self._spent_until_ns = NEVER

    def count(self, stamp_ns: int) -> None:
        super().count(stamp_ns)
        latest_ns = stamp_ns + self._burst * self._frame_ns
        self._spent_until_ns = min(max(self._spent_until_ns, stamp_ns) + self._frame_ns, latest_ns)

    def left(self, now_ns: int) -> float:
        ahead = -(-max(self._spent_until_ns - now_ns, 0) // self._frame_ns)
        return min(super().left(now_ns), self._burst - ahead)


class Ledger:
    """An agent's quotas. `time` and `state` are shared, so the others' frames count there too."""

    def __init__(self, schedule: Schedule) -> None:
        limits = schedule.quotas or (None, None, None, None)
        self.heartbeats, self.extras, self.time, self.state = map(Quota, limits)
        if schedule.quotas:
            a_tick = math.ceil(schedule.quotas.state * schedule.period_ns / _SECOND_NS)
            self.state = PacedQuota(schedule.quotas.state, a_tick + _SPARE_STATE_FRAMES)

    def count(self, kind: Kind, stamp_ns: int) -> None:
        """A housekeeping frame for which we had set nothing aside: a peer's, or a stale one."""
        if kind is Kind.SYNC and self.time.left(stamp_ns):
            self.time.count(stamp_ns)
        elif kind in (Kind.SYNC, Kind.ROUND, Kind.STATE):
            self.state.count(stamp_ns)
        elif kind is Kind.HEARTBEAT and self.heartbeats.left(stamp_ns):
            self.heartbeats.count(stamp_ns)
        else:
            self.extras.count(stamp_ns)
