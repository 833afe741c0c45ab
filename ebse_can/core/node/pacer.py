"""An agent's wake-ups on one network time: what is due at each, and when the next one is."""

from collections import Counter
from collections.abc import Sequence
from enum import Enum, auto

from ebse_can.core.node.epoch import Epoch
from ebse_can.core.protocol import Protocol
from ebse_can.core.timesync import TimeSync
from ebse_can.wire.frame import Arrival
from ebse_can.wire.messages import Health

_MOST_TIMEOUTS_PREDICTED = 10
# The most work of one wake-up. The rest waits, so that no tick costs many times a quiet one.
_MOST_TICKS_REPLAYED, _MOST_TICKS_REPLAYED_IF_LARGE = 4, 3
_MOST_TICKS_PREDICTED, _MOST_FRAMES_CAUGHT_UP = 12, 24


class Duty(Enum):
    """What a wake-up is for. A tick is sampled, and closed one window later."""

    NONE = 0
    SAMPLE = 1
    CLOSE = 2


class Pace(Enum):
    BETWEEN_TICKS = auto()
    IN_WINDOW = auto()  # the tick has been sampled, and is yet to be closed
    CATCHING_UP = auto()  # on ticks that we slept through, a few at each wake-up
    STRANDED = auto()  # we slept for so long that joining anew is quicker


# Python 3.11 looks up an enum's members slowly.
NO_DUTY, SAMPLE, CLOSE = Duty
BETWEEN_TICKS, IN_WINDOW, CATCHING_UP, STRANDED = Pace


class Pacer:
    def __init__(
        self, protocol: Protocol, epoch: Epoch, time: TimeSync, counts: Counter[str]
    ) -> None:
        self._schedule, self._epoch, self._time = protocol.schedule, epoch, time
        self._counts = counts
        self.tick = epoch.history.now
        self.missed = range(0)  # the ticks that the last wake-up found it had slept through
        self.lateness_ns = 0
        self._wait_for(self.tick + 1, BETWEEN_TICKS)
        self._unread: list[Arrival] = []  # frames of ticks that we have yet to catch up on
        large = protocol.recovery_plan.is_large
        self._most_replayed = _MOST_TICKS_REPLAYED_IF_LARGE if large else _MOST_TICKS_REPLAYED
        timeouts = 1 if large else _MOST_TIMEOUTS_PREDICTED
        self._longest_stall_ticks = timeouts * self._schedule.timeout_ticks

    def _wait_for(self, tick: int, pace: Pace) -> None:
        self.pace, self.due_ns = pace, self._schedule.start_ns(tick)  # on the network's clock

    def hold(self, arrivals: Sequence[Arrival]) -> None:
        self._unread += arrivals

    def release(self) -> list[Arrival]:
        """Of the frames that we hold, those of the ticks that we have reached."""
        frames, self._unread = self._unread, []
        if self.pace is CATCHING_UP:
            end_ns = self._time.local_ns(self._schedule.start_ns(self.tick + 1))
            count = next((i for i, frame in enumerate(frames) if frame[2] >= end_ns), len(frames))
            frames, self._unread = frames[:count], frames[count:]
        return frames

    def advance(self, now_ns: int, applied: dict[int, float]) -> Duty:
        """Call it when `due_ns` has come. `applied` is where our actuators stand."""
        schedule, network_ns = self._schedule, self._time.network_ns(now_ns)
        tick, closing = schedule.tick_at(network_ns), self.pace is IN_WINDOW
        self._epoch.history.allow(self._most_replayed)
        # A board on which sampling takes longer than a tick must still act, and be heard.
        overloaded = closing and self.missed and tick - self.tick <= schedule.probe_ticks
        if tick < 0 or tick <= self.tick or overloaded:
            self._wait_for(self.tick + 1, BETWEEN_TICKS if closing else self.pace)
            return CLOSE if closing else NO_DUTY
        first = self.missed.start if self.pace is CATCHING_UP else self.tick + (not closing)
        self.missed = range(first, tick)
        if self.missed and not self._catch_up(tick, now_ns, applied):
            return NO_DUTY
        self._epoch.history.advance(tick)
        self.tick, self.pace, start_ns = tick, IN_WINDOW, schedule.start_ns(tick)
        self.lateness_ns, self.due_ns = network_ns - start_ns, start_ns + schedule.window_ns
        return SAMPLE

    def _catch_up(self, tick: int, now_ns: int, applied: dict[int, float]) -> bool:
        """Go through some of the missed ticks. True once all are done."""
        epoch = self._epoch
        if len(self.missed) > self._longest_stall_ticks:
            self._counts["ticks_missed"] += len(self.missed)
            self.pace, self._unread = STRANDED, []
            return False
        replayed = 2 * _MOST_TICKS_REPLAYED * epoch.history.replaying
        epoch.history.allow(replayed)
        reach = self.tick + _MOST_TICKS_PREDICTED - replayed
        if len(self._unread) > _MOST_FRAMES_CAUGHT_UP:
            crowded = self._time.tick_at(self._unread[_MOST_FRAMES_CAUGHT_UP][2])
            reach = min(reach, max(crowded, self.tick + 3))
        if tick <= reach:
            self._counts["ticks_missed"] += len(self.missed)
            epoch.sleep_through(self.missed, applied)
            return True
        self.tick, self.missed = reach, range(self.missed.start, reach + 1)
        epoch.sleep_through(self.missed, applied)
        if self.pace is not CATCHING_UP:
            epoch.housekeeping.send_heartbeat(tick, now_ns, Health.SETTLING)
        self._wait_for(tick + 1, CATCHING_UP)
        return False
