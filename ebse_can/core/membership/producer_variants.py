"""The heartbeat producers of an overbooked bus and of a lean one."""

from ebse_can.core.membership.heartbeat_producer import HeartbeatProducer
from ebse_can.wire.messages import DEVICE_FLAGS, FAULT_FLAGS, Health, Kind
from ebse_can.wire.payloads import KeepAlive

_ROUTINE = Health.MASTER | Health.ACTUATOR_SAFE


class SlottedProducer(HeartbeatProducer):
    """On an overbooked bus each agent has its own tick of the period, and a quota of extras.

    A new fault is told at once. Other news, which many agents have at the same moment, waits for
    the agent's turn. It says that all is well only while it has an extra left to take that back.
    """

    _answering = False  # a newcomer, before tick 0

    def answer_newcomer(self, tick: int, admitted: bool) -> None:
        """Later ones listen for a whole period."""
        self._answering |= tick < 0 and admitted

    def is_idle(self, tick: int, health: int) -> bool:
        news = self._requested or self._untold_health or self._failed_groups
        same = health == self._told_health and self._life.phase is self._told_phase
        return tick < self._due_tick and same and not news

    def is_due(self, tick: int, now_ns: int, health: int, unhurried: int) -> bool:
        queue, ledger, told = self._queue, self._queue.ledger, self._told_health
        self._untold_health |= health & ~told & ~unhurried & (DEVICE_FLAGS | Health.SETTLING)
        if tick >= self._due_tick and queue.room(ledger.heartbeats, now_ns) > 0:
            self._quota = ledger.heartbeats
            return True
        self._quota, health = ledger.extras, health | self._untold_health
        urgent = (
            DEVICE_FLAGS | Health.MASTER | (0 if told & FAULT_FLAGS else FAULT_FLAGS & ~unhurried)
        )
        if health & ~told & urgent:
            return queue.room(ledger.extras, now_ns) > 0
        if queue.mute:
            return False
        changed = (told & ~health | health & ~told & ~unhurried) & ~Health.ACTUATOR_SAFE
        news = changed or self._life.phase is not self._told_phase
        news |= Kind.FAILURES in self._messages and self._failed_groups != self._told_groups
        turn = tick < 0 or self._is_our_tick(tick, self._schedule.spacing_ticks)
        if not (self._requested or tick >= self._due_tick or (turn and (news or self._answering))):
            return False
        return queue.room(ledger.extras, now_ns) > (0 if health & FAULT_FLAGS or tick < 0 else 1)

    def send(self, tick: int, now_ns: int, health: int, check: int | None) -> None:
        if self._told_health & FAULT_FLAGS and not health & FAULT_FLAGS:
            health |= 0 if self._queue.room(self._queue.ledger.extras, now_ns) else Health.SETTLING
        self._answering = False
        super().send(tick, now_ns, health, check)

    def _first_tick(self, period: int) -> int:
        return self._rank * period // len(self._protocol.network.agents)

    def _is_our_tick(self, tick: int, period: int) -> bool:
        return tick % period == self._first_tick(period)

    def _next_due(self, tick: int) -> int:
        period = self._schedule.heartbeat_ticks
        return tick + 1 + (self._first_tick(period) - tick - 1) % period


class LeanProducer(HeartbeatProducer):
    """With `protocol.lean`, a keep-alive or any other frame stands in for most heartbeats.

    That is only so while the agent is healthy, and has said so twice.
    """

    _left = _said = 0  # keep-alives until the next heartbeat; heartbeats since the last news

    def is_due(self, tick: int, now_ns: int, health: int, unhurried: int) -> bool:
        due, period = (
            super().is_due(tick, now_ns, health, unhurried),
            self._schedule.heartbeat_ticks,
        )
        if not due or tick < 0 or not self._left or self._said < 2 or health & ~_ROUTINE:
            return due
        if self._extra_is_due(tick, health, unhurried):
            return True
        self._left -= 1
        self._due_tick = self._queue.newest_tick + period
        if self._due_tick <= tick + period // 2:
            self._queue.push(self._messages[Kind.KEEP_ALIVE], KeepAlive(0), now_ns)
            self._due_tick = tick + period
        return False

    def send(self, tick: int, now_ns: int, health: int, check: int | None) -> None:
        same = (
            health | self._untold_health == self._told_health
            and self._life.phase is self._told_phase
        )
        self._left, self._said = self._schedule.keep_alives, self._said + 1 if same else 1
        super().send(tick, now_ns, health, check)
