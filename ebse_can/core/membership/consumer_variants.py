"""The heartbeat consumers of a lean bus and of an overbooked one."""

from ebse_can.core.delivery import Reception
from ebse_can.core.membership.heartbeat_consumer import MOST_OVERDUE_BY_CHANCE, HeartbeatConsumer
from ebse_can.core.protocol import Protocol


class LeanConsumer(HeartbeatConsumer):
    """Any frame shows that a peer lives. Its next heartbeat may be far off, so we ask for one."""

    def __init__(self, protocol: Protocol, own_rank: int | None) -> None:
        super().__init__(protocol, own_rank)
        self._strangers: set[int] = set()

    def on_not_admitted(self, rank: int, now: int) -> None:
        super().on_not_admitted(rank, now)
        self._strangers.add(rank)
        self.next_review = min(self.next_review, now)

    def review(self, now: int, reception: Reception) -> tuple[list[int], list[int]]:
        for rank in self.running:
            self.keep_alive(self.by_rank[rank], reception.newest_tick(rank))
        timed_out, overdue = super().review(now, reception)
        strangers, self._strangers = sorted(self._strangers), set()
        return timed_out, overdue + strangers


class SlottedConsumer(HeartbeatConsumer):
    """An overbooked bus cannot carry a request from everyone, so we mostly wait for our peers."""

    def __init__(self, protocol: Protocol, own_rank: int | None) -> None:
        super().__init__(protocol, own_rank)
        # A burst of stale frames can use up a peer's quota, for a second.
        self._calm_ticks += round(protocol.network.rate_hz)

    def ask_in_doubt(self, rank: int, tick: int) -> None:
        """The next regular heartbeat will tell."""

    def _worth_asking(self, overdue: list[int], now: int) -> list[int]:
        """A dead peer is overdue for everyone. So we ask only where it looks like loss."""
        lossy = now - self.missed_tick < self._schedule.grace_ticks
        by_chance = len(self.unheard.union(overdue)) <= MOST_OVERDUE_BY_CHANCE
        return [rank for rank in overdue if rank not in self.unheard] if lossy and by_chance else []

    def heard_everyone(self, now: int) -> bool:
        """We hear someone, and have been in touch for so long that each has had its turn."""
        heard = max(self._last_alive, self._boot_up_tick)
        return now - heard <= self._schedule.join_ticks <= now - self._alone_tick
