"""A simulated board: its clocks, its kernel's queues, and the agent process on it."""

import heapq
import random
from collections import Counter, deque

from ebse_can.core.agent import Agent
from ebse_can.core.timesync import BoardClocks
from ebse_can.network.model import Member
from ebse_can.sim.faults import Clocks
from ebse_can.sim.reference import Row
from ebse_can.wire.frame import Arrival

_KERNEL_QUEUE_FRAMES = 10
_RECEIVE_BUFFER_FRAMES = 1024


class Board:
    """Times with no qualifier are the simulation's true time, in nanoseconds."""

    def __init__(self, member: Member, clocks: Clocks | None, rng: random.Random) -> None:
        self.member, self._rng = member, rng
        self.agent: Agent | None = None
        self.faults: Counter[str] = Counter()  # how many of each kind are in force here
        self.side: frozenset[int] = frozenset()  # the partitions that cut this board off
        self.outgoing: deque[tuple[int, int, bytes]] = deque()  # time, ID, data
        self.queue_frames = _KERNEL_QUEUE_FRAMES  # the most of those
        self.inbox: list[Arrival] = []  # stamped in true time
        self.delayed: list[tuple[int, int, bytes]] = []
        self.orphans = 0  # frames of a dead process that are still in the kernel
        self.wake_ns = -1
        self.epochs = 0  # of its agent's, how many the world has seen
        self.row: Row | None = None  # of the tick that its agent last sampled
        self._ideal = clocks is None
        self._stale = 0, 0  # how many waiting frames were stamped before a step, and by what clock
        self._noise_ns = clocks.stamp_noise_s * 1e9 if clocks else 0.0
        self._drift = rng.choice((-1e-6, 1e-6)) * clocks.drift_ppm if clocks else 0.0
        self._drift *= rng.choice((1.0, rng.random()))
        self._anchor_ns, self._local_anchor_ns = 0, rng.randrange(10**15) if clocks else 0
        self._wall_ns = rng.randrange(10**18) if clocks else 0
        start_ns = self._local_anchor_ns
        self._slew, self._slew_anchor = 0.0, (start_ns, start_ns)  # raw and monotonic
        self._clocks = BoardClocks(start_ns, start_ns, start_ns + self._wall_ns)

    @property
    def offline(self) -> bool:
        return bool(self.faults["link_down"] or self.faults["bus_off"])

    def _monotonic_ns(self, local_ns: int) -> int:
        raw_ns, monotonic_ns = self._slew_anchor
        return monotonic_ns + local_ns - raw_ns + int((local_ns - raw_ns) * self._slew)

    def change_slew(self, time_ns: int, ppm: float) -> None:
        """As NTP does: to the monotonic clock and the wall clock, and not to the raw one."""
        local_ns = self.local_ns(time_ns)
        if self._ideal:  # the clocks have not been read so far
            self._clocks = BoardClocks(local_ns, local_ns, local_ns)
        self._slew_anchor = local_ns, self._monotonic_ns(local_ns)
        self._slew += ppm * 1e-6
        self._ideal = False

    def local_ns(self, time_ns: int) -> int:
        """The raw clock."""
        if self._ideal:
            return time_ns
        elapsed = time_ns - self._anchor_ns
        return self._local_anchor_ns + elapsed + int(elapsed * self._drift)

    def timer_ns(self, deadline_ns: int) -> int:
        """When a timer fires that the daemon arms for this time of the raw clock."""
        if self._ideal:
            return deadline_ns + 1
        raw_ns, monotonic_ns = self._slew_anchor
        ahead_ns = self._clocks.monotonic_ns(deadline_ns) - monotonic_ns
        local_ns = raw_ns + ahead_ns - int(ahead_ns * self._slew / (1 + self._slew))
        elapsed = local_ns - self._local_anchor_ns
        return self._anchor_ns + elapsed - int(elapsed * self._drift / (1 + self._drift)) + 1

    def change_rate(self, time_ns: int, ppm: float) -> None:
        self._anchor_ns, self._local_anchor_ns = time_ns, self.local_ns(time_ns)
        self._drift += ppm * 1e-6
        self._ideal = False

    def step_wall_clock(self, step_s: float) -> None:
        self._stale = len(self.inbox), self._wall_ns
        self._wall_ns += round(step_s * 1e9)
        self._ideal = False

    def drain(self, time_ns: int, local_ns: int) -> list[Arrival]:
        while self.delayed and self.delayed[0][0] <= time_ns:
            due_ns, frame_id, data = heapq.heappop(self.delayed)
            self.inbox.append((frame_id, data, due_ns, False))
        arrivals, self.inbox = self.inbox, []
        if len(arrivals) > _RECEIVE_BUFFER_FRAMES:
            del arrivals[_RECEIVE_BUFFER_FRAMES:]
        if self._ideal:
            return arrivals
        (before_step, old_wall_ns), self._stale = self._stale, (0, 0)
        stamped = []
        for i, (frame_id, data, at_ns, own) in enumerate(arrivals):
            wall_ns = self._monotonic_ns(self.local_ns(at_ns))
            wall_ns += old_wall_ns if i < before_step else self._wall_ns
            wall_ns += round(self._rng.gauss(0, self._noise_ns))
            stamped.append((frame_id, data, wall_ns, own))
        monotonic_ns = self._monotonic_ns(local_ns)
        return self._clocks.read(stamped, local_ns, monotonic_ns, monotonic_ns + self._wall_ns)
