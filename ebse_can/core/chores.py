"""Housekeeping: which of its frames an agent sends after a tick's close, within its allowance."""

from ebse_can.core.outbox import Outbox
from ebse_can.core.protocol import Protocol
from ebse_can.core.replica import NEVER, Replica
from ebse_can.core.rounds import Rounds
from ebse_can.core.timekeeper import Timekeeper
from ebse_can.wire.messages import HEARTBEAT_TICK_BITS, Health, Kind, Phase
from ebse_can.wire.schedule import MASTER_EXTRA_FRAMES, SETTLED_TICKS

_BRISK_TICKS = 3
_TAIL_TICKS = (2, 6)
_WARY_TIMEOUTS = 3
_REPAIRING, _WANTS_RESET, _MASTER = map(int, (Health.REPAIRING, Health.WANTS_RESET, Health.MASTER))


class Chores:
    def __init__(
        self,
        protocol: Protocol,
        rank: int,
        nonce: int,
        replica: Replica,
        timekeeper: Timekeeper,
        outbox: Outbox,
    ) -> None:
        self._protocol, self._schedule = protocol, protocol.schedule
        self._rank, self._nonce = rank, nonce
        self._replica, self._timekeeper, self._outbox = replica, timekeeper, outbox
        self._rounds = Rounds(protocol, rank, replica)
        self._on_demand = protocol.network.file.reset.on_demand
        self._messages = {kind: messages[rank] for kind, messages in protocol.chores.items()}
        self._wary_ticks = _WARY_TIMEOUTS * self._schedule.timeout_ticks
        self.beat_wanted = True
        self.asked: dict[tuple[int, int], None] = {}  # requests for our frames: first, bitmap
        self._requests: dict[int, tuple[int, int]] = {}
        self._beat_tick = self._next_beat = self._spoke_tick = NEVER
        self._told = self._untold = self._spoke_ns = 0

    def review(self, tick: int) -> None:
        for rank, first, wanted in self._replica.review(tick):
            if wanted or rank not in self._requests:
                self._requests[rank] = first, wanted

    def do(self, tick: int, now_ns: int, health: int) -> None:
        replica, outbox, rounds = self._replica, self._outbox, self._rounds
        leading = self._timekeeper.master == self._rank
        quiet = tick < self._next_beat and health == self._told and not leading
        if quiet and not (
            self._untold or self.beat_wanted or replica.suspect or replica.isolated or replica.steps
        ):
            wary = tick - replica.loss_seen < self._wary_ticks
            if not (
                wary or rounds.pending or self._requests or self.asked or outbox.troubled(now_ns)
            ):
                return  # as on nearly every tick
        room = len(outbox.queue) + self._schedule.allowance + leading * MASTER_EXTRA_FRAMES
        if replica.suspect and tick > replica.suspect[0] + SETTLED_TICKS:
            if self._on_demand or replica.blank or replica.isolated:
                health |= _WANTS_RESET
        elif replica.isolated and not replica.suspect and replica.peers.running:
            replica.doubt_estimate(tick)
        if leading:
            health |= _MASTER
            if sync := self._timekeeper.sync_due(tick, now_ns, replica.isolated):
                outbox.push(self._messages[Kind.SYNC], None, sync, now_ns)
        if leading or replica.steps:
            self.beat_wanted |= rounds.work(tick, leading, bool(health & _WANTS_RESET))
        if self._beat_due(tick, health):
            self.beat(tick, now_ns, Phase.JOINING if replica.blank else Phase.RUNNING, health)
        if outbox.troubled(now_ns):
            outbox.expire(tick, now_ns, room)
        # Repairs and rounds take turns at going first, so that neither starves the other.
        if rounds.pending and tick & 1:
            self._send_round(tick, now_ns, room)
        if self._requests or self.asked:
            self._repair(tick, now_ns, room)
        if rounds.pending:
            self._send_round(tick, now_ns, room)

    def _beat_due(self, tick: int, health: int) -> bool:
        since = tick - self._beat_tick
        self._untold |= health & ~self._told  # a fault of one tick is told too
        if self._outbox.last_sequenced_ns != self._spoke_ns:
            self._spoke_ns, self._spoke_tick = self._outbox.last_sequenced_ns, tick
        if since >= self._schedule.heartbeat_ticks or tick < 0:
            return tick >= 0 or self.beat_wanted
        if self.beat_wanted or self._untold:
            # With room for one frame, a heartbeat on every tick would leave none for the rest.
            return since >= (2 if self._schedule.allowance == 1 or not self.beat_wanted else 1)
        if health != self._told or health & _WANTS_RESET or self._outbox.mute:
            return since >= _BRISK_TICKS
        if self._replica.blank:
            return since >= _BRISK_TICKS
        # While frames are being lost, a heartbeat follows our last one, to show if it was.
        wary = tick - self._replica.loss_seen < self._wary_ticks
        return wary and tick - self._spoke_tick in _TAIL_TICKS

    def beat(self, tick: int, now_ns: int, phase: Phase, health: int) -> None:
        health |= self._untold
        check = None if self._rounds.announcing else self._replica.check_value(tick)
        body = (
            tick % (1 << HEARTBEAT_TICK_BITS),
            int(phase),
            self._protocol.short_fingerprint,
            self._nonce if check is None else check,
            health | _REPAIRING if check is None else health,
        )
        self._outbox.push(self._messages[Kind.HEARTBEAT], None, body, now_ns)
        # The first pause differs by rank, which spreads the agents' heartbeats over the period.
        self._beat_tick = tick if tick >= 0 else tick - self._rank % self._schedule.probe_ticks
        self._next_beat = self._beat_tick + self._schedule.heartbeat_ticks
        self._told, self._untold, self.beat_wanted = health, 0, False

    def _repair(self, tick: int, now_ns: int, room: int) -> None:
        outbox = self._outbox
        if self._requests and len(outbox.queue) < room and (tick & 2 or not self.asked):
            self._ask(now_ns)
        for first, wanted in self.asked:
            outbox.requeue(first, wanted, tick, now_ns, room)
        self.asked.clear()
        while self._requests and len(outbox.queue) < room:
            self._ask(now_ns)

    def _ask(self, now_ns: int) -> None:
        rank = next(iter(self._requests))
        body = self._protocol.tag, rank, *self._requests.pop(rank)
        self._outbox.push(self._messages[Kind.REQUEST], None, body, now_ns)

    def _send_round(self, tick: int, now_ns: int, room: int) -> None:
        pending, outbox = self._rounds.pending, self._outbox
        while pending and len(outbox.queue) < room:
            message, stamp, body = pending.popleft()
            outbox.push(message, stamp, body, now_ns)
        if not pending:
            self._rounds.on_drained(tick)
