"""Bit time and arbitration for the local bus. It does no I/O and reads no clock."""

from collections import deque
from collections.abc import Hashable, Iterator
from typing import Generic, NamedTuple, TypeVar

from ebse_can.bus.records import EXTENDED, FD, ID_MASK, RECORD, REMOTE
from ebse_can.wire.frame import FD_LENGTHS, frame_bits, padded_length

Sender = TypeVar("Sender", bound=Hashable)
_EXTENSION_BITS = 18


class _Pending(NamedTuple):
    ready_ns: int
    priority: tuple[int, ...]
    duration_ns: int
    record: bytes


def _priority(word: int) -> tuple[int, ...]:
    """The arbitration field in the order of its bits: base ID, RTR or SRR, IDE, and the rest."""
    remote, frame_id = bool(word & REMOTE), word & ID_MASK
    if word & EXTENDED:
        return frame_id >> _EXTENSION_BITS, 1, 1, frame_id, remote
    return frame_id, remote, 0


class Wire(Generic[Sender]):
    """Each sender's frames go in order, and among senders the lowest ID goes first.

    A frame is never interrupted, and takes as long as it can with stuffing, as in the simulator.
    """

    def __init__(self, bitrate: float, data_bitrate: float | None = None) -> None:
        self._bitrate, self._data_bitrate = bitrate, data_bitrate or bitrate
        self._queues: dict[Sender, deque[_Pending]] = {}  # none is empty
        self._free_ns = 0
        self._sending: tuple[Sender, bytes] | None = None

    @property
    def due_ns(self) -> int | None:
        """When the frame that `advance` left on the wire ends."""
        return self._free_ns if self._sending else None

    def waiting(self, sender: Sender) -> int:
        return len(self._queues.get(sender, ()))

    def offer(self, sender: Sender, record: bytes, now_ns: int) -> None:
        _, word, length, flags, _ = RECORD.unpack(record)
        length = 0 if word & REMOTE else padded_length(min(length, FD_LENGTHS[-1]))
        nominal, fast = frame_bits(length, bool(word & EXTENDED), bool(flags & FD))
        duration_ns = round(1e9 * (nominal / self._bitrate + fast / self._data_bitrate))
        pending = _Pending(now_ns, _priority(word), duration_ns, record)
        self._queues.setdefault(sender, deque()).append(pending)

    def advance(self, now_ns: int) -> Iterator[tuple[Sender, bytes, int]]:
        """The frames that have ended by now, with their senders and ends, however late we ask."""
        while self._sending or self._queues:
            if self._sending is None:
                self._sending = self._arbitrate()
            if self._free_ns > now_ns:
                return
            (sender, record), self._sending = self._sending, None
            yield sender, record, self._free_ns

    def _arbitrate(self) -> tuple[Sender, bytes]:
        heads = {sender: queue[0] for sender, queue in self._queues.items()}
        start_ns = max(self._free_ns, min(head.ready_ns for head in heads.values()))
        ready = (sender for sender, head in heads.items() if head.ready_ns <= start_ns)
        winner = min(ready, key=lambda sender: heads[sender].priority)
        frame = self._queues[winner].popleft()
        if not self._queues[winner]:
            del self._queues[winner]
        self._free_ns = start_ns + frame.duration_ns
        return winner, frame.record
