"""Which frames of each admitted sender we have had, and which we lack."""

from collections import Counter

from ebse_can.core.delivery.sequence import SEQUENCE_MASK, Sequence
from ebse_can.core.protocol import Protocol
from ebse_can.wire.payloads import Request
from ebse_can.wire.schedule import NEVER


class Reception:
    def __init__(self, protocol: Protocol, counts: Counter[str]) -> None:
        self._tag, self._counts = protocol.tag, counts
        self._repair = protocol.network.file.protocol.repair
        self._patience_ticks = protocol.schedule.probe_ticks
        self._sequences: dict[int, Sequence] = {}
        self.with_gaps: set[int] = set()
        self.loss_seen = NEVER  # the last tick at which anyone was seen to have lost a frame

    def open(self, sender: int, next_seq: int, tick: int) -> None:
        self._sequences[sender] = Sequence(next_seq, tick)

    def close(self, sender: int) -> bool:
        """Stop following a sender. True if frames of its were still missing."""
        return bool(self._sequences.pop(sender).missing)

    def newest_tick(self, sender: int) -> int:
        sequence = self._sequences.get(sender)
        return sequence.newest if sequence else NEVER

    def accept(self, sender: int, seq: int, tick: int, now: int) -> bool:
        """False for a frame that we have had already."""
        sequence = self._sequences[sender]
        if seq == sequence.expected & SEQUENCE_MASK:  # all but a few frames
            sequence.expected += 1
            if tick > sequence.newest:
                sequence.newest = tick
            return True
        missing = len(sequence.missing)
        if not sequence.accept(seq, tick, now):
            self._counts["dropped_duplicate"] += 1
            return False
        self._counts["frames_repaired"] += len(sequence.missing) == missing - 1
        self.with_gaps.add(sender)
        self.loss_seen = now
        return True

    def on_heartbeat(self, sender: int, next_seq: int, tick: int, now: int) -> None:
        sequence = self._sequences[sender]
        sequence.on_heartbeat(next_seq, tick, now)
        if sequence.missing or sequence.broken:
            self.with_gaps.add(sender)

    def review(self, now: int) -> tuple[list[Request], bool]:
        """Return the requests to send, and whether frames are lost for good."""
        requests, lost = [], False
        for sender in sorted(self.with_gaps):
            sequence = self._sequences.get(sender)
            if sequence and sequence.missing:
                if not self._repair or sequence.is_hopeless(now, self._patience_ticks):
                    sequence.give_up()
                elif span := sequence.request(now):
                    requests.append(Request(self._tag, sender, *span))
            if sequence and sequence.broken:
                sequence.broken, lost = False, True
            if not (sequence and sequence.missing):
                self.with_gaps.remove(sender)
        return requests, lost
