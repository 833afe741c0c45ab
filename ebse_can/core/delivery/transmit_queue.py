"""The transmit queue, with deadlines; the frames in the kernel; and the log that repairs use."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter

from ebse_can.core.delivery.quota import Ledger, Quota
from ebse_can.core.delivery.sequence import SEQUENCE_MASK
from ebse_can.core.protocol import Protocol
from ebse_can.wire.messages import FAULT_FLAGS, REQUEST_SPAN, Kind, Message
from ebse_can.wire.payloads import (
    SEQUENCED,
    Data,
    Heartbeat,
    KeepAlive,
    Payload,
    Request,
)
from ebse_can.wire.schedule import NEVER

MOST_IN_KERNEL = 8  # SocketCAN's default queue takes 10
_BY_ID = attrgetter("message.id")

Send = Callable[[int, bytes], bool]
"""Hands a frame's ID and data to the bus. False: it cannot take the frame now."""


@dataclass(eq=False, slots=True)
class _Entry:
    message: Message
    payload: Payload
    tick: int | None  # None for a frame with no sequence number
    deadline_ns: int
    quota: Quota | None  # that it counts against
    twin: bool  # send it twice in a row
    data: bytes = b""  # set once it has left us
    queued: bool = True
    echoed: bool = False


class TransmitQueue:
    """A frame gets its sequence number as it leaves, so one that expires here leaves no gap.

    A frame that has left is sent again until its echo is seen, or until it is too old.
    `retract` is told the tick and the message of each data frame that we give up on.

    Frames that are stuck in the kernel all leave at once when the bus is back. So once a second's
    quota of them has had no echo, no more follow until there is proof that they are gone. Only the
    first agent with sensors or actuators goes on trying, so that there is always such proof.
    """

    def __init__(
        self,
        protocol: Protocol,
        rank: int,
        counts: Counter[str],
        retract: Callable[[int, Message], None],
    ) -> None:
        schedule = protocol.schedule
        self._codec, self._mask = protocol.codec, protocol.tick_mask
        self._counts, self._retract = counts, retract
        self._wait_ns = schedule.queue_ns
        self._lifetime_ticks = schedule.timeout_ticks
        self.waiting: list[_Entry] = []
        self.sent: Counter[Message] = Counter()
        self.heartbeat_pushed_ns = -NEVER  # of the first since the last that had an echo
        self.mute = False  # no echo comes back: we are alone, bus-off, or the queue is stuck
        self._mute_untold = True  # that news goes past the frames that wait in the kernel
        self.ledger = ledger = Ledger(schedule)
        self._all_is_well = True  # as we last told. Then an extra is kept for telling otherwise.
        self._own_quotas = ledger.heartbeats, ledger.extras
        self._unanswered = 0  # frames of those quotas since the last echo
        self._most_unanswered = ledger.heartbeats.most + ledger.extras.most
        if not any(agent.speaks for agent in protocol.network.agents[:rank]):
            self._most_unanswered = math.inf
        self.last_sequenced_ns = 0
        self.newest_tick = NEVER  # of the frames with a header that have left
        self._in_kernel: dict[tuple[int, bytes], _Entry] = {}
        self._unechoed: list[_Entry] = []
        self._to_repeat: list[_Entry] = []
        self._log: dict[int, _Entry] = {}
        self._seq = self._last_echo_ns = 0

    def forget(self) -> None:
        """Drop everything, as its ticks are those of a time that we have left."""
        for entry in self._in_kernel.values():
            entry.tick = None
        self.waiting.clear()
        self._unechoed.clear()
        self._to_repeat.clear()
        self._log.clear()
        self.newest_tick = NEVER

    def push(
        self,
        message: Message,
        payload: Payload,
        now_ns: int,
        quota: Quota | None = None,
        twin: bool = False,
        repeat: bool = False,
    ) -> None:
        """The payload has its whole tick, and any `seq`.

        Against loss, a frame can be followed at once by a `twin`, and later by a `repeat`.
        """
        tick = payload.tick if isinstance(payload, SEQUENCED) else None
        self.waiting.append(_Entry(message, payload, tick, now_ns + self._wait_ns, quota, twin))
        if isinstance(payload, Heartbeat):
            self._all_is_well = not payload.health & FAULT_FLAGS
            self.heartbeat_pushed_ns = min(self.heartbeat_pushed_ns, now_ns)
        if repeat:
            self._to_repeat.append(self.waiting[-1])

    def send_repeats(self, tick: int, now_ns: int) -> None:
        """Of the frames that have been on the wire since the last call."""
        if not self._to_repeat:
            return
        for entry in self._to_repeat:
            if entry.echoed and not entry.queued:
                self._queue_again(entry, None, now_ns)
        self._to_repeat = [e for e in self._to_repeat if not e.echoed and e.tick == tick]

    def room(self, quota: Quota, now_ns: int) -> float:
        """How many more frames may be pushed against this quota."""
        left = quota.left(now_ns)
        return left if left == math.inf else left - self.under_way(quota)

    def under_way(self, quota: Quota) -> int:
        entries = *self.waiting, *self._in_kernel.values()
        return sum(1 + entry.twin for entry in entries if entry.quota is quota)

    def on_kernel_empty(self) -> None:
        """Our link is down, or a frame has won that ours would have beaten if they were waiting."""
        self._unanswered = 0

    def transmit(self, send: Send, now_ns: int) -> None:
        """Hand frames to the kernel in order of ID, and leave only a few there."""
        if len(self.waiting) > 1:
            self.waiting.sort(key=_BY_ID)
        # While mute, one heartbeat at a time tests the wire. More would burst out stale later.
        while self.waiting and len(self._in_kernel) < (
            1 if self.mute and not self._mute_untold else MOST_IN_KERNEL
        ):
            entry = self.waiting[-1 if self.mute else 0]
            message = entry.message
            if self.mute and message.kind is not Kind.HEARTBEAT:
                return
            if self.mute and self._unanswered >= self._most_unanswered:
                return
            data = entry.data or self._encode(entry)
            if not send(message.id, data):
                self._counts["sends_deferred"] += 1
                return
            self.waiting.remove(entry)
            self._mute_untold = not self.mute
            self._unanswered += entry.quota in self._own_quotas
            if not entry.data and entry.tick is not None:
                self._log[self._seq] = entry
                self._seq = (self._seq + 1) & SEQUENCE_MASK
                self.last_sequenced_ns = now_ns
                if entry.tick > self.newest_tick:
                    self.newest_tick = entry.tick
            entry.data, entry.deadline_ns, entry.queued = data, now_ns + self._wait_ns, False
            self._in_kernel[message.id, data] = entry
            self.sent[message] += 1
            if entry.twin:
                entry.twin = send(message.id, data)
                self.sent[message] += entry.twin

    def _encode(self, entry: _Entry) -> bytes:
        payload = entry.payload
        if isinstance(payload, Data):
            payload = Data(self._seq, payload.tick & self._mask, payload.values)
        elif isinstance(payload, SEQUENCED):
            payload = payload._replace(seq=self._seq, tick=payload.tick & self._mask)
        elif isinstance(payload, (Heartbeat, KeepAlive)):
            payload = payload._replace(seq=self._seq)
        return self._codec.encode(entry.message, payload)

    def in_flight(self, kind: Kind | None = None) -> bool:
        """Whether a data frame of ours, or one of this kind, has yet to reach the wire."""
        if not (self.waiting or self._in_kernel or self._unechoed):
            return False
        entries = *self.waiting, *self._in_kernel.values(), *self._unechoed
        return any(
            e.message.is_data and kind in (None, e.message.kind) and not e.echoed for e in entries
        )

    def was_echoed(self, message: Message, tick: int) -> bool:
        return any(e.echoed and e.message is message and e.tick == tick for e in self._log.values())

    def on_echo(self, message: Message, data: bytes, stamp_ns: int, now_ns: int) -> None:
        self.mute, self._last_echo_ns, self._unanswered = False, now_ns, 0
        if message.kind in (Kind.HEARTBEAT, Kind.KEEP_ALIVE):
            self.heartbeat_pushed_ns = -NEVER
        if entry := self._in_kernel.pop((message.id, data), None):
            entry.echoed, entry.twin = True, False
            if entry.quota:
                entry.quota.count(stamp_ns)
            return
        if not message.is_data:
            self.ledger.count(message.kind, stamp_ns)
        for entry in self._unechoed:
            entry.echoed |= entry.data == data and entry.message is message

    def resend(self, request: Request, tick: int, now_ns: int, room: int) -> int:
        """Queue the frames that a peer asks for again. Return the bits of those that must wait."""
        left = 0
        for offset in range(REQUEST_SPAN):
            entry = self._log.get((request.first + offset) & SEQUENCE_MASK)
            if request.wanted >> offset & 1 and entry and self._may_go_again(entry, tick):
                quota = self.ledger.extras if entry.message.is_data else self.ledger.state
                left |= (not self._again(entry, quota, now_ns, room)) << offset
        return left

    def _may_go_again(self, entry: _Entry, tick: int) -> bool:
        waiting = entry.queued or (entry.message.id, entry.data) in self._in_kernel
        return not (waiting or self._too_old(entry, tick))

    def _again(self, entry: _Entry, quota: Quota | None, now_ns: int, room: int) -> bool:
        """False if the queue or the quota has no room for it."""
        if len(self.waiting) >= room or (quota and not self.has_spare(quota, now_ns)):
            return False
        self._queue_again(entry, quota, now_ns)
        self._counts["frames_resent"] += 1
        return True

    def _queue_again(self, entry: _Entry, quota: Quota | None, now_ns: int) -> None:
        entry.queued, entry.quota, entry.twin = True, quota, False
        entry.deadline_ns = now_ns + self._wait_ns
        self.waiting.append(entry)

    def has_spare(self, quota: Quota, now_ns: int) -> bool:
        return self.room(quota, now_ns) > (quota is self.ledger.extras and self._all_is_well)

    def _too_old(self, entry: _Entry, tick: int) -> bool:
        if entry.tick is None:
            return True
        # A round's frames carry the round's tick, and stop counting when that leaves the history.
        lifetime = self._lifetime_ticks if entry.message.is_data else self._mask * 3 // 4
        return tick - entry.tick > lifetime

    def needs_attention(self, now_ns: int) -> bool:
        """Whether `expire` has anything to do, or the wire needs testing."""
        if self._unechoed or self.mute:
            return True
        for entry in self.waiting:
            if entry.deadline_ns < now_ns:
                return True
        return bool(self._in_kernel) and next(iter(self._in_kernel.values())).deadline_ns < now_ns

    def expire(self, tick: int, now_ns: int, room: int) -> None:
        for entry in [each for each in self.waiting if each.deadline_ns < now_ns]:
            self.waiting.remove(entry)
            entry.queued = False
            self.mute = self._silent_since(entry)
            if not entry.data:
                self._give_up(entry)
        for key, entry in list(self._in_kernel.items()):
            if entry.deadline_ns < now_ns:
                del self._in_kernel[key]
                self.mute = self._silent_since(entry)
                if entry.quota:  # it may have been on the wire, with only its echo lost
                    entry.quota.count(now_ns)
                if entry.tick is not None and not entry.echoed and entry not in self._unechoed:
                    self._unechoed.append(entry)
        for entry in self._unechoed.copy():
            if entry.echoed or self._too_old(entry, tick):
                self._unechoed.remove(entry)
                if not entry.echoed:
                    self._give_up(entry)
            elif not self.mute and self._may_go_again(entry, tick):
                self._again(entry, entry.quota, now_ns, room)

    def _silent_since(self, entry: _Entry) -> bool:
        return self.mute or self._last_echo_ns <= entry.deadline_ns - self._wait_ns

    def _give_up(self, entry: _Entry) -> None:
        self._counts["frames_expired"] += 1
        if entry.tick is not None and entry.message.is_data:
            self._retract(entry.tick, entry.message)
