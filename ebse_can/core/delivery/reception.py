"""Which frames of each admitted sender we have had, and which we lack."""

import math
from collections import Counter
from typing import NamedTuple

from ebse_can.core.delivery.sequence import Sequence
from ebse_can.core.protocol import Protocol
from ebse_can.wire.messages import Message
from ebse_can.wire.payloads import Request, Sequenced
from ebse_can.wire.schedule import NEVER

_CREDIBLE_GAP = 3  # frames; one that comes after a longer gap may be noise
_CONFIRMING_FRAMES, _CONFIRMING_HEARTBEAT = 3, 32  # how near the next sequence number must be


class Received(NamedTuple):
    message: Message
    payload: Sequenced
    tick: int


class Reception:
    """A frame far out of sequence is held back until the sender's next one bears it out."""

    def __init__(self, protocol: Protocol, counts: Counter[str]) -> None:
        self._tag, self._counts = protocol.tag, counts
        self._repair = protocol.network.file.protocol.repair
        self._patience_ticks = protocol.schedule.patience_ticks
        quotas = protocol.schedule.quotas
        self._most_repairs = 2 * quotas.extras if quotas else math.inf  # that we could ask for
        self._retry_ticks = protocol.schedule.retry_ticks
        self.sequences: dict[int, Sequence] = {}
        self._held: dict[int, Received] = {}
        self.with_gaps: set[int] = set()
        self.loss_seen = NEVER  # the last tick at which anyone was seen to have lost a frame
        self.loss_suspected = NEVER  # the same, or at which check values hinted at it

    def open(self, sender: int, next_seq: int, tick: int) -> None:
        self.sequences[sender] = Sequence(next_seq, tick)
        self._held.pop(sender, None)

    def close(self, sender: int) -> bool:
        """Stop following a sender. True if frames of its were still missing."""
        held = self._held.pop(sender, None)
        return bool(self.sequences.pop(sender).missing or held)

    def newest_tick(self, sender: int) -> int:
        sequence = self.sequences.get(sender)
        return sequence.newest if sequence else NEVER

    def differs(self, sender: int, next_seq: int) -> bool:
        return bool(self.sequences[sender].ahead(next_seq))

    def on_loss(self, now: int) -> None:
        self.loss_seen = self.loss_suspected = now

    def suspect_loss(self, now: int) -> None:
        self.loss_suspected = now

    def accept_other(self, frame: Received, now: int) -> list[Received]:
        """Return the frames to use now: none for a repeat, and two if it bears out a held one."""
        sender, seq = frame.message.sender, frame.payload.seq
        sequence, released = self.sequences[sender], []
        if sequence.is_repeat(seq, frame.tick):
            self._counts["dropped_duplicate"] += 1
            return []
        self.with_gaps.add(sender)
        self.on_loss(now)
        if sequence.fill(seq, now):
            self._counts["frames_repaired"] += 1
            return [frame]
        if sequence.ahead(seq) > _CREDIBLE_GAP:
            if not (released := self._release(sender, seq, _CONFIRMING_FRAMES, now)):
                self._held[sender] = frame
                return []
        sequence.accept(seq, frame.tick, now)
        return [*released, frame]

    def on_heartbeat(self, sender: int, next_seq: int, tick: int, now: int) -> list[Received]:
        """Return the held frame that it bears out, if any."""
        released = self._release(sender, next_seq, _CONFIRMING_HEARTBEAT, now)
        sequence = self.sequences[sender]
        sequence.on_heartbeat(next_seq, tick, now)
        if sequence.missing or sequence.broken:
            self.with_gaps.add(sender)
            self.on_loss(now)
        return released

    def _release(self, sender: int, later_seq: int, most_apart: int, now: int) -> list[Received]:
        if (held := self._held.pop(sender, None)) is None:
            return []
        sequence, seq = self.sequences[sender], held.payload.seq
        if not 0 < sequence.ahead(later_seq) - sequence.ahead(seq) <= most_apart:
            self._counts["dropped_out_of_sequence"] += 1
            return []
        sequence.accept(seq, held.tick, now)
        return [held]

    def review(self, now: int, superseded_until: int) -> tuple[list[Request], int]:
        """Return the requests to send, and the tick up to which frames are lost for good."""
        requests, lost = [], NEVER
        feasible = self._repair and len(self.with_gaps) <= self._most_repairs
        for sender in sorted(self.with_gaps):
            sequence = self.sequences.get(sender)
            if sequence and sequence.missing:
                needed = sequence.missing_until > superseded_until
                if not (feasible and needed) or sequence.is_hopeless(now, self._patience_ticks):
                    sequence.give_up()
                elif span := sequence.request(now, self._retry_ticks):
                    requests.append(Request(self._tag, sender, *span))
            elif sender in self._held and not now % self._retry_ticks:
                requests.append(Request(self._tag, sender, 0, 0))
            if sequence and sequence.take_broken():
                lost = max(lost, min(sequence.missing_until, now))
            if not (sequence and sequence.missing) and sender not in self._held:
                self.with_gaps.remove(sender)
        return requests, lost
