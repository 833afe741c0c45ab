"""Who is the time master, and the sync frames that it sends and the others follow."""

from collections.abc import Set
from typing import NamedTuple

from ebse_can.core.protocol import Protocol
from ebse_can.core.timesync.clock import NetworkClock
from ebse_can.wire.messages import SYNC_COUNTER_BITS
from ebse_can.wire.payloads import Sync
from ebse_can.wire.schedule import NEVER

_COUNTERS = 1 << SYNC_COUNTER_BITS
_LEAST_GATE_NS = 500_000
_LARGEST_DRIFT = 1e-3
_BURST_SYNCS = 5
_IMPATIENCE = 8
_GRACE_SYNCS = 4  # a new master's sync frames may come before its heartbeat
_HOLDOVER_SYNCS = 12  # sync periods for which we trust our fit with no new time


class _Claim(NamedTuple):
    """A sender's time less ours, as last seen, and since when that has been steady."""

    local_ns: int
    offset_ns: int
    since_ns: int


class TimeSync:
    def __init__(self, protocol: Protocol, rank: int) -> None:
        self._schedule, self._tag, self._rank = protocol.schedule, protocol.tag, rank
        self._gate_ns = max(_LEAST_GATE_NS, protocol.schedule.period_ns // 32)
        sync_ns = protocol.schedule.sync_ticks * protocol.schedule.period_ns
        self._holdover_ns = _HOLDOVER_SYNCS * sync_ns
        # A wrong fit is given up as soon with `protocol.lean` as without, if syncs come to show it.
        self._patience_ns = 3 * sync_ns // 2 // (protocol.schedule.keep_alives + 1)
        self._back_off = protocol.schedule.sync_back_off
        self._gap_ticks = protocol.schedule.sync_gap_ticks
        self.clock: NetworkClock | None = None
        self.master: int | None = None
        self._master_isolated = False
        self._heard_ns = self._fitted_ns = 0
        self._previous: dict[int, tuple[Sync, int]] = {}  # by sender, with its stamp
        self._claims: dict[int, _Claim] = {}
        self._counter = 0
        self._left_ns: int | None = None
        self._since = self._burst_until = self._next = self._sent = NEVER

    @property
    def leading(self) -> bool:
        return self.master == self._rank

    def found(self, now_ns: int, lead_ns: int) -> None:
        """Start a time of our own, in which tick 0 comes after `lead_ns`."""
        self.clock, self.master = NetworkClock(now_ns, -lead_ns, self._gate_ns), self._rank
        self._since = 0

    def synchronized(self, now_ns: int) -> bool:
        return self.master == self._rank or now_ns - self._fitted_ns < self._holdover_ns

    def network_ns(self, local_ns: int) -> int:
        assert self.clock is not None
        return self.clock.network_ns(local_ns)

    def local_ns(self, network_ns: int) -> int:
        assert self.clock is not None
        return self.clock.local_ns(network_ns)

    def tick_at(self, local_ns: int) -> int:
        return self._schedule.tick_at(self.network_ns(local_ns))

    def send_burst(self, tick: int) -> None:
        """Send enough sync frames at once for a listener, or a rival, to take our time."""
        self._burst_until, self._next = tick + _BURST_SYNCS * self._gap_ticks, tick

    def restart_back_off(self, tick: int) -> None:
        """Send often and then ever more slowly, so that a newcomer's fit is soon a good one."""
        self._since = self._next = tick

    def sync_due(self, tick: int, now_ns: int, isolated: bool) -> Sync | None:
        if tick < self._next or self.master != self._rank:
            return None
        if tick >= 0 and tick - self._sent < self._gap_ticks:
            return None
        assert self.clock is not None
        self._sent = tick
        pause = min(max(1, (tick - self._since) // self._back_off), self._schedule.sync_ticks)
        self._next = tick + (0 if tick < 0 else 1 if tick < self._burst_until else pause)
        self._counter = (self._counter + 1) % _COUNTERS
        left_ns, self._left_ns = self._left_ns, None
        time_ns = self.clock.network_ns(now_ns) if left_ns is None else left_ns
        return Sync(self._tag, self._counter, left_ns is not None, isolated, time_ns // 1000)

    def on_echo(self, sync: Sync, stamp_ns: int) -> None:
        if self.clock and sync.counter == self._counter:
            self._left_ns = self.clock.network_ns(stamp_ns)

    def on_sync(self, sender: int, sync: Sync, stamp_ns: int, isolated: bool) -> bool:
        """True if this put us on another time, so that our ticks no longer mean the same."""
        last, last_ns = self._previous.get(sender, (None, 0))
        if sync == last and stamp_ns - last_ns < self._schedule.period_ns:
            return False  # CAN can deliver a frame twice
        self._previous[sender] = sync, stamp_ns
        if sender == self.master:
            self._heard_ns, self._master_isolated = stamp_ns, bool(sync.isolated)
        if not (sync.precise and last and last.counter == (sync.counter - 1) % _COUNTERS):
            return False
        network_ns = sync.time_us * 1000
        if self.clock and sender == self.master and self.clock.update(last_ns, network_ns):
            self._claims.pop(sender, None)
            self._fitted_ns = stamp_ns
            return False
        # Our own master does not jump, so a delay in our stamps is the likelier cause for a while.
        # But no delay makes a frame come early.
        ahead_ns = network_ns - self.clock.network_ns(last_ns) if self.clock else -NEVER
        patience_ns = self._patience_ns // (_IMPATIENCE if ahead_ns > 0 else 1)
        least_ns = patience_ns if sender == self.master else 1
        if self._consistent_ns(sender, last_ns, network_ns) < least_ns:
            return False
        same_time = abs(ahead_ns) < self._schedule.period_ns // 2
        if sender != self.master and not self._wins(sender, sync, ahead_ns, same_time, isolated):
            return False
        if self.clock and abs(ahead_ns) < self._gate_ns:
            self.clock.expect_new_master()
        else:
            self.clock = NetworkClock(last_ns, network_ns, self._gate_ns)
        self.master, self._master_isolated = sender, bool(sync.isolated)
        self._heard_ns = self._fitted_ns = stamp_ns
        del self._claims[sender]
        return not same_time

    def _wins(
        self, sender: int, sync: Sync, ahead_ns: int, same_time: bool, isolated: bool
    ) -> bool:
        """A master that is not isolated wins; then the later time; then the lower rank."""
        if self.master is None:
            return same_time or self.clock is None or (ahead_ns > 0 and not sync.isolated)
        ours_isolated = isolated if self.leading else self._master_isolated
        if bool(sync.isolated) != ours_isolated:
            return ours_isolated
        return sender < self.master if same_time else ahead_ns > 0

    def _consistent_ns(self, sender: int, local_ns: int, network_ns: int) -> int:
        """For how long the sender's times have agreed with each other."""
        offset_ns = network_ns - local_ns
        last = self._claims.get(sender, _Claim(local_ns, offset_ns, local_ns))
        allowed_ns = self._gate_ns + _LARGEST_DRIFT * abs(local_ns - last.local_ns)
        since_ns = last.since_ns if abs(offset_ns - last.offset_ns) <= allowed_ns else local_ns
        self._claims[sender] = _Claim(local_ns, offset_ns, since_ns)
        return local_ns - since_ns

    def review(
        self, tick: int, now_ns: int, masters: Set[int], running: Set[int], may_lead: bool
    ) -> None:
        """If the master is gone, the running agent of lowest rank goes on with its fitted line."""
        if self.master == self._rank or self.master in masters:
            return
        schedule = self._schedule
        just_heard = now_ns - self._heard_ns < _GRACE_SYNCS * self._gap_ticks * schedule.period_ns
        if self.master is not None and just_heard:
            return
        assert self.clock is not None
        self.master = min(masters, default=None)
        if self.master is not None:
            self.clock.expect_new_master()
        elif may_lead and self._rank < min(running, default=self._rank + 1):
            self.master, self._left_ns = self._rank, None
            self.restart_back_off(tick)
