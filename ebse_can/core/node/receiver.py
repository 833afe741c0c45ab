"""Every frame that arrives is checked here, and handed to the part that it is for."""

from collections.abc import Sequence

from ebse_can.core.membership import NOBODY, from_request
from ebse_can.core.node.connection import Connection
from ebse_can.core.node.epoch import Epoch
from ebse_can.core.node.replica import Hearing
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
_TAGGED = Sync, Request, Failures
_FRESH_SYNC_TICKS = 4


class Receiver:
    """A frame can put us on another time, or send us back to listening."""

    def __init__(self, connection: Connection) -> None:
        self._connection, self._protocol = connection, connection.protocol
        self._rank, self._counts = connection.member.rank, connection.counts
        self._queue, self._life = connection.queue, connection.life
        self._period_ns = self._protocol.schedule.period_ns

    def receive(self, arrivals: Sequence[Arrival], now_ns: int) -> None:
        by_id, decoders = self._protocol.by_id, self._protocol.codec.decoders
        connection = self._connection
        for frame_id, data, stamp_ns, own in arrivals:
            if (message := by_id.get(frame_id)) is None:
                self._counts["dropped_foreign"] += 1
            elif own:
                self._on_echo(message, data, stamp_ns, now_ns)
            elif (payload := decoders[message](data)) is None:
                self._counts["dropped_malformed"] += 1
            elif (
                type(payload) is Data
                and message.sender != self._rank
                and (epoch := connection.epoch)
            ):
                # Data that came within the last period counts as having come during this tick.
                if (arrival := epoch.history.now) < 0 or now_ns - stamp_ns >= self._period_ns:
                    arrival = connection.time.tick_at(stamp_ns)
                epoch.replica.on_sequenced(message, payload, arrival, stamp_ns)
            else:
                self._dispatch(message, payload, stamp_ns, now_ns)
        if epoch := connection.epoch:
            epoch.replica.traffic.on_last_frame(stamp_ns)

    def _dispatch(self, message: Message, payload: Payload, stamp_ns: int, now_ns: int) -> None:
        sender, epoch, time = message.sender, self._connection.epoch, self._connection.time
        if message.kind in _OF_LEADERS:
            self._queue.ledger.count(message.kind, stamp_ns)
        if isinstance(payload, Heartbeat):
            self._on_heartbeat(sender, payload, stamp_ns, now_ns)
        elif sender == self._rank:
            self._counts["dropped_own_id"] += 1
        elif isinstance(payload, _TAGGED):
            self._on_tagged(sender, payload, stamp_ns, now_ns)
        elif epoch is None:
            self._counts["dropped_no_time"] += 1
        elif isinstance(payload, KeepAlive):
            epoch.replica.on_keep_alive(sender, payload, time.tick_at(stamp_ns))
        else:
            epoch.replica.on_sequenced(message, payload, time.tick_at(stamp_ns), stamp_ns)

    def _on_echo(self, message: Message, data: bytes, stamp_ns: int, now_ns: int) -> None:
        self._queue.on_echo(message, data, stamp_ns, now_ns)
        if not message.is_data:
            if isinstance(sync := self._protocol.codec.decode(message, data), Sync):
                self._connection.time.on_echo(sync, stamp_ns)
        elif message.kind is Kind.CORRECTION and (epoch := self._connection.epoch):
            epoch.replica.traffic.on_correction_ended(stamp_ns)

    def _on_tagged(self, sender: int, payload: Tagged, stamp_ns: int, now_ns: int) -> None:
        epoch = self._connection.epoch
        admitted = epoch and epoch.peers.by_rank[sender].admitted
        mismatched = not admitted and self._connection.admission.is_mismatched(sender, stamp_ns)
        if payload.tag != self._protocol.tag or mismatched:
            self._counts["dropped_wrong_fingerprint"] += 1
        elif isinstance(payload, Sync):
            self._on_sync(sender, payload, stamp_ns, now_ns)
        elif epoch is None:
            return
        elif isinstance(payload, Failures):
            epoch.peers.on_failures(sender, payload.groups)
        elif payload.target == NOBODY:
            epoch.peers.on_outlook(sender, from_request(payload))
        else:
            epoch.housekeeping.on_request(payload)

    def _on_sync(self, sender: int, sync: Sync, stamp_ns: int, now_ns: int) -> None:
        connection = self._connection
        epoch, time, admission = connection.epoch, connection.time, connection.admission
        if epoch is None and admission.duplicate_id_heard(now_ns):
            return
        if now_ns - stamp_ns > max(_FRESH_SYNC_TICKS * self._period_ns, 2 * admission.pace_ns):
            return  # we slept, and NTP may have changed the rate of the stamps' clock meanwhile
        if epoch and time.leading:
            time.send_burst(epoch.history.now)  # to a rival master
        if time.on_sync(sender, sync, stamp_ns, self._life.isolated):
            connection.take_time(now_ns)

    def _on_heartbeat(self, sender: int, heartbeat: Heartbeat, stamp_ns: int, now_ns: int) -> None:
        epoch, admission = self._connection.epoch, self._connection.admission
        if sender < self._rank:  # so its heartbeat's ID is higher than any of ours
            self._queue.on_kernel_empty()
        if epoch and heartbeat.phase in (Phase.LISTENING, Phase.JOINING):
            epoch.housekeeping.answer_newcomer(epoch.history.now, admitted=False)
            if sender == self._rank:
                epoch.housekeeping.request_heartbeat()
        if heartbeat.fingerprint != self._protocol.short_fingerprint:
            self._counts["dropped_wrong_fingerprint"] += 1
            our_side = len(epoch.peers.running) + (not self._life.joining) if epoch else 0
            admission.on_mismatch(sender, heartbeat, stamp_ns, our_side)
        elif sender == self._rank:
            if admission.on_duplicate_id(
                heartbeat, stamp_ns, self._life.phase, self._connection.nonce
            ):
                self._connection.notes.append("Another running agent has our id. Both start again.")
                self._connection.listen(now_ns)
        elif epoch is None:
            admission.on_peer(sender, heartbeat.phase, stamp_ns)
        else:
            self._on_peer(epoch, sender, heartbeat, stamp_ns)

    def _on_peer(self, epoch: Epoch, sender: int, heartbeat: Heartbeat, stamp_ns: int) -> None:
        arrival = self._connection.time.tick_at(stamp_ns)
        if heartbeat.phase == Phase.LISTENING:
            epoch.peers.on_boot_up(sender, arrival)
            self._connection.time.send_burst(arrival)
            return
        hearing = epoch.replica.on_heartbeat(sender, heartbeat, arrival, stamp_ns)
        if hearing is Hearing.OFF_TIME:
            self._connection.time.send_burst(arrival)
        elif hearing is Hearing.ADMITTED:
            epoch.housekeeping.answer_newcomer(arrival, admitted=True)
            if arrival >= 0:
                self._connection.time.restart_back_off(arrival)
