"""Every frame that arrives is checked here, and handed to the part that it is for."""

from collections import Counter, deque
from collections.abc import Callable, Sequence

from ebse_can.core.delivery import TransmitQueue
from ebse_can.core.estimation import Tick
from ebse_can.core.membership import NOBODY, Admission, Event, LifeCycle, from_request
from ebse_can.core.node.epoch import Epoch
from ebse_can.core.node.replica import Hearing
from ebse_can.core.protocol import Protocol
from ebse_can.core.timesync import TimeSync
from ebse_can.network.model import Member
from ebse_can.wire.frame import Arrival
from ebse_can.wire.messages import Kind, Message, Phase
from ebse_can.wire.payloads import (
    Data,
    Failures,
    Heartbeat,
    KeepAlive,
    Payload,
    Request,
    Sync,
    Tagged,
)

_OF_LEADERS = Kind.SYNC, Kind.ROUND, Kind.STATE
_FRESH_SYNC_TICKS = 4


class Receiver:
    """A frame can put us on another time, or send us back to listening, so that is done here."""

    admission: Admission
    time: TimeSync

    def __init__(
        self,
        protocol: Protocol,
        member: Member,
        nonce: int,
        wait_s: float,
        queue: TransmitQueue,
        counts: Counter[str],
        notes: deque[str],
        now_ns: int,
        on_settled: Callable[[Tick], None] | None,
    ) -> None:
        self._protocol, self._member, self._nonce, self._wait_s = protocol, member, nonce, wait_s
        self._queue, self._counts, self._notes, self._on_settled = queue, counts, notes, on_settled
        self._stale_ns = _FRESH_SYNC_TICKS * protocol.schedule.period_ns
        self.life = LifeCycle()
        self.epoch: Epoch | None = None
        self.listen(now_ns)

    def listen(self, now_ns: int) -> None:
        """Begin as a new process would."""
        self._leave_time()
        self.admission = Admission(self._protocol, self._member, now_ns, self._wait_s, self._notes)
        self.time = TimeSync(self._protocol, self._member.rank)

    def take_time(self, now_ns: int) -> None:
        self._leave_time()
        self.epoch = Epoch(
            self._protocol,
            self._member,
            self._nonce,
            self.life,
            self.time,
            self._queue,
            self._counts,
            now_ns,
            self._on_settled,
        )

    def _leave_time(self) -> None:
        if self.epoch:
            self.epoch.history.flush(self.epoch.history.now)
            self.life.on(Event.LEFT_TIME)
            self._counts["rejoins"] += 1
        self.epoch = None
        self._queue.forget()

    def receive(self, arrivals: Sequence[Arrival], now_ns: int) -> None:
        """Tuned, with `Replica.on_data`: nearly every frame is a peer's data of the last tick."""
        by_id, decoders = self._protocol.by_id, self._protocol.codec.decoders
        epoch, rank = self.epoch, self._member.rank
        now = epoch.history.now if epoch else -1
        recent_ns = now_ns - self._protocol.schedule.period_ns
        for frame_id, data, stamp_ns, own in arrivals:
            if (message := by_id.get(frame_id)) is None:
                self._counts["dropped_foreign"] += 1
            elif own:
                self._on_echo(message, data, stamp_ns, now_ns)
            elif (payload := decoders[message](data)) is None:
                self._counts["dropped_malformed"] += 1
            elif type(payload) is Data and epoch and now >= 0 and message.sender != rank:
                arrival = now if stamp_ns > recent_ns else self.time.tick_at(stamp_ns)
                epoch.replica.on_data(message, payload, arrival, stamp_ns)
            else:
                self._dispatch(message, payload, stamp_ns, now_ns)
                if self.epoch is not epoch:
                    epoch = None
        if self.epoch and (congestion := self.epoch.replica.congestion):
            congestion.last_frame_ns = stamp_ns

    def _dispatch(self, message: Message, payload: Payload, stamp_ns: int, now_ns: int) -> None:
        sender, epoch = message.sender, self.epoch
        if message.kind in _OF_LEADERS:
            self._queue.ledger.count(message.kind, stamp_ns)
        if isinstance(payload, Heartbeat):
            self._on_heartbeat(sender, payload, stamp_ns, now_ns)
        elif sender == self._member.rank:
            self._counts["dropped_own_id"] += 1
        elif isinstance(payload, (Sync, Request, Failures)):
            self._on_tagged(sender, payload, stamp_ns, now_ns)
        elif epoch is None:
            self._counts["dropped_no_time"] += 1
        elif isinstance(payload, KeepAlive):
            epoch.replica.on_keep_alive(sender, payload, self.time.tick_at(stamp_ns))
        else:
            epoch.replica.on_sequenced(message, payload, self.time.tick_at(stamp_ns), stamp_ns)

    def _on_echo(self, message: Message, data: bytes, stamp_ns: int, now_ns: int) -> None:
        self._queue.on_echo(message, data, stamp_ns, now_ns)
        if not message.is_data:
            if isinstance(sync := self._protocol.codec.decode(message, data), Sync):
                self.time.on_echo(sync, stamp_ns)
        elif self.epoch and (congestion := self.epoch.replica.congestion):
            if message.kind is Kind.CORRECTION:
                congestion.last_correction_ns = stamp_ns

    def _on_tagged(self, sender: int, payload: Tagged, stamp_ns: int, now_ns: int) -> None:
        admitted = self.epoch and self.epoch.peers.by_rank[sender].admitted
        mismatched = not admitted and self.admission.is_mismatched(sender, stamp_ns)
        if payload.tag != self._protocol.tag or mismatched:
            self._counts["dropped_wrong_fingerprint"] += 1
        elif isinstance(payload, Sync):
            self._on_sync(sender, payload, stamp_ns, now_ns)
        elif isinstance(payload, Failures):
            if self.epoch:
                self.epoch.peers.by_rank[sender].failed_groups = payload.groups
        elif self.epoch and payload.target == NOBODY:
            self.epoch.peers.by_rank[sender].next_outlook = from_request(payload)
        elif self.epoch:
            self.epoch.housekeeping.on_request(payload)

    def _on_sync(self, sender: int, sync: Sync, stamp_ns: int, now_ns: int) -> None:
        if self.epoch is None and self.admission.duplicate_id_heard(now_ns):
            return
        if now_ns - stamp_ns > max(self._stale_ns, 2 * self.admission.pace_ns):
            return  # we slept, and NTP may have changed the rate of the stamps' clock meanwhile
        if self.epoch and self.time.leading:
            self.time.send_burst(self.epoch.history.now)  # to a rival master
        if self.time.on_sync(sender, sync, stamp_ns, self.life.isolated):
            self.take_time(now_ns)

    def _on_heartbeat(self, sender: int, heartbeat: Heartbeat, stamp_ns: int, now_ns: int) -> None:
        epoch = self.epoch
        if sender < self._member.rank:  # so its heartbeat's ID is higher than any of ours
            self._queue.on_kernel_empty()
        if epoch and heartbeat.phase in (Phase.LISTENING, Phase.JOINING):
            epoch.housekeeping.answer_newcomer(epoch.history.now, admitted=False)
            if sender == self._member.rank:
                epoch.housekeeping.request_heartbeat()
        if heartbeat.fingerprint != self._protocol.short_fingerprint:
            self._counts["dropped_wrong_fingerprint"] += 1
            our_side = len(epoch.peers.running) + (not self.life.joining) if epoch else 0
            self.admission.on_mismatch(sender, heartbeat, stamp_ns, our_side)
        elif sender == self._member.rank:
            if self.admission.on_duplicate_id(heartbeat, stamp_ns, self.life.phase, self._nonce):
                self._notes.append("Another running agent has our id. Both start again.")
                self.listen(now_ns)
        elif epoch is None:
            self.admission.on_peer(sender, heartbeat.phase, stamp_ns)
        else:
            self._on_peer(epoch, sender, heartbeat, stamp_ns)

    def _on_peer(self, epoch: Epoch, sender: int, heartbeat: Heartbeat, stamp_ns: int) -> None:
        arrival = self.time.tick_at(stamp_ns)
        if heartbeat.phase == Phase.LISTENING:
            epoch.peers.on_boot_up(sender, arrival)
            self.time.send_burst(arrival)
            return
        hearing = epoch.replica.on_heartbeat(sender, heartbeat, arrival, stamp_ns)
        if hearing is Hearing.OFF_TIME:
            self.time.send_burst(arrival)
        elif hearing is Hearing.ADMITTED:
            epoch.housekeeping.answer_newcomer(arrival, admitted=True)
            if arrival >= 0:
                self.time.restart_back_off(arrival)
