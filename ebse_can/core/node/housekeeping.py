"""Which housekeeping frames an agent sends after a tick's close, within its allowance."""

from ebse_can.core.delivery import Repair, TransmitQueue
from ebse_can.core.estimation import Outlook
from ebse_can.core.membership import State, to_request
from ebse_can.core.node.bus_parts import parts_for
from ebse_can.core.node.replica import Replica
from ebse_can.core.protocol import Protocol
from ebse_can.core.timesync import TimeSync
from ebse_can.wire.messages import Health, Kind
from ebse_can.wire.payloads import Request
from ebse_can.wire.schedule import MASTER_EXTRA_FRAMES, SETTLED_TICKS

_ROUNDING = 1e-6  # of a bound


class Housekeeping:
    def __init__(
        self,
        protocol: Protocol,
        rank: int,
        nonce: int,
        replica: Replica,
        time: TimeSync,
        queue: TransmitQueue,
    ) -> None:
        self._rank, self._allowance = rank, protocol.schedule.allowance
        self._replica, self._time, self._queue = replica, time, queue
        self._life, self._agreement = replica.life, replica.agreement
        self._protocol = protocol
        self._told: tuple[int, Outlook] | None = None  # with our last heartbeat
        self._on_demand = protocol.network.file.reset.on_demand
        self._sync_message = protocol.housekeeping[Kind.SYNC][rank]
        self._repair = Repair(
            protocol.housekeeping[Kind.REQUEST][rank], queue, protocol.schedule.retry_ticks
        )
        parts = parts_for(protocol.schedule)
        self._producer = parts.producer(
            protocol, rank, nonce, replica.life, queue, replica.reception
        )
        self._round = parts.round(
            protocol, rank, replica.life, replica.history, replica.peers, replica.results
        )

    def review_and_ask(self, tick: int) -> None:
        """Have the replica look for lost frames and silent peers, and queue its requests."""
        for request in self._replica.review(tick):
            self._repair.ask(request)

    def request_heartbeat(self) -> None:
        self._producer.request()

    def answer_newcomer(self, tick: int, admitted: bool) -> None:
        self._producer.answer_newcomer(tick, admitted)

    def on_request(self, request: Request) -> None:
        if request.wanted:
            self._replica.reception.on_loss(self._replica.history.now)
        if request.target == self._rank and request.wanted:
            self._repair.on_request(request)
        elif request.target == self._rank:
            self._producer.request()

    def send(
        self,
        tick: int,
        now_ns: int,
        health: int,
        unhurried: int = 0,
        failed_groups: int = 0,
        outlook: Outlook | None = None,
    ) -> None:
        """Queue sync, heartbeat, repairs and the round's frames, in that order of right."""
        leading, queue = self._time.master == self._rank, self._queue
        self._producer.on_sensors(failed_groups)
        if self._told and health & Health.SETTLING and self._has_worsened(tick, outlook):
            self._producer.request()
        if not leading and self._is_idle(tick, now_ns, health):
            return
        room = len(queue.waiting) + self._allowance + leading * MASTER_EXTRA_FRAMES
        wants_reset = self._wants_reset(tick)
        health |= wants_reset * Health.WANTS_RESET | leading * Health.MASTER
        if leading:
            self._send_sync(tick, now_ns)
        if self._round.work(tick, leading, wants_reset):
            self._producer.request()
        if self._replica.peers.reset_wanted:  # one result serves all
            unhurried |= Health.WANTS_RESET
        if self._producer.is_due(tick, now_ns, health, unhurried):
            self.send_heartbeat(tick, now_ns, health)
            self._tell(outlook, tick, now_ns, room)
        if queue.needs_attention(now_ns):
            queue.expire(tick, now_ns, room)
        # Repairs and rounds take turns at going first, so that neither starves the other.
        twice = self._replica.traffic.is_losing_now(tick)
        if self._round.pending and tick & 1:
            self._round.send(queue, tick, now_ns, room, twice)
        if self._repair.pending:
            self._repair.send(tick, now_ns, room)
        if self._round.pending:
            self._round.send(queue, tick, now_ns, room, twice)

    def _has_worsened(self, tick: int, outlook: Outlook | None) -> bool:
        assert self._told is not None
        told_tick, told = self._told
        told = told.after(tick - told_tick, self._protocol.recovery_plan.envelope.decay)
        worst = outlook and (outlook.own - told.own, outlook.shared - told.shared)
        return not worst or max(worst) > _ROUNDING

    def _tell(self, outlook: Outlook | None, tick: int, now_ns: int, room: int) -> None:
        """Its ID puts it before the heartbeat. A short wait is not worth a frame."""
        protocol, queue, self._told = self._protocol, self._queue, None
        if outlook is None or outlook.ticks < protocol.schedule.heartbeat_ticks:
            return
        has_room = len(queue.waiting) < room and queue.room(queue.ledger.extras, now_ns) > 1
        if has_room and (request := to_request(protocol.tag, outlook)):
            message = protocol.housekeeping[Kind.REQUEST][self._rank]
            queue.push(message, request, now_ns, queue.ledger.extras)
            self._told = tick, outlook

    def _send_sync(self, tick: int, now_ns: int) -> None:
        """Rival masters may use up the quota for time. No state is sent while there are any."""
        queue, ledger = self._queue, self._queue.ledger
        quota = ledger.time if queue.has_spare(ledger.time, now_ns) else ledger.state
        if queue.has_spare(quota, now_ns):
            if sync := self._time.sync_due(tick, now_ns, self._life.isolated):
                queue.push(self._sync_message, sync, now_ns, quota)

    def send_heartbeat(self, tick: int, now_ns: int, health: int) -> None:
        check = None if self._round.announcing else self._agreement.check_value(tick)
        self._producer.send(tick, now_ns, health, check)

    def _is_idle(self, tick: int, now_ns: int, health: int) -> bool:
        return self._producer.is_idle(tick, health) and not (
            self._agreement.divergence
            or self._life.isolated
            or self._replica.results.statements
            or self._round.pending
            or self._round.may_have_to_serve
            or self._repair.pending
            or self._queue.needs_attention(now_ns)
        )

    def _wants_reset(self, tick: int) -> bool:
        divergence = self._agreement.divergence
        if divergence is None:
            if self._life.isolated and self._replica.peers.running:
                self._agreement.mark_diverged(tick)
            return False
        settled = tick > divergence.first + SETTLED_TICKS and self._replica.results.may_ask(tick)
        return settled and (self._on_demand or self._life.state is not State.RUNNING)
