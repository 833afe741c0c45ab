"""A modelled CAN bus: arbitration, bit time, acknowledgement, and faults in delivery."""

import heapq
import random
from collections.abc import Callable

from ebse_can.core.protocol import Protocol
from ebse_can.network.model import Member
from ebse_can.sim.board import Board
from ebse_can.sim.faults import Fault
from ebse_can.wire.frame import FD_LENGTHS, frame_ns

_FOREIGN_DATA = bytes(8)

Tap = Callable[[int, int, bytes], None]
"""Is shown every frame on the wire: the time at which it ended, its ID and its data."""


class Bus:
    """Each controller sends its own queue in order, and the lowest ID among them goes first."""

    def __init__(self, protocol: Protocol, boards: list[Board], seed: int, tap: Tap) -> None:
        self._boards, self._tap = boards, tap
        self._rng = random.Random(f"bus {seed}")
        self._ids = list(protocol.by_id.values())
        self._measurements = {message.id for message in protocol.rule.messages}
        self._duration_ns = {n: frame_ns(n, protocol.network.file.bus) for n in FD_LENGTHS}
        self._free_ns = 0
        self.senders: list[Board] = []
        # Other equipment, whose frames win every arbitration.
        self._foreign = Board(Member("other", -1, -1, (), ()), None, self._rng)
        self._foreign_id, self.foreign_ns = protocol.ids.start - 1, 0
        self.faults: list[tuple[Fault, list[Board]]] = []
        self.drop: Callable[[int, bytes, Board], bool] | None = None  # for one chosen frame

    def offer(self, board: Board, time_ns: int, frame_id: int, data: bytes) -> bool:
        faults = board.faults
        if len(board.outgoing) >= board.queue_frames:
            return False
        if faults:
            if faults["link_down"] or faults["full_queue"]:
                return False
            if faults["bus_off"]:
                return True  # and it is never seen again
        if not board.outgoing:
            self.senders.append(board)
        board.outgoing.append((time_ns, frame_id, data))
        return True

    def offer_foreign(self, time_ns: int) -> int:
        """Queue a frame of other equipment. Return how long it takes."""
        self.offer(self._foreign, time_ns, self._foreign_id, _FOREIGN_DATA)
        return self._duration_ns[len(_FOREIGN_DATA)]

    def purge(self, board: Board) -> None:
        if board.outgoing:
            board.outgoing.clear()
            board.orphans = 0
            self.senders.remove(board)

    def hold_until(self, time_ns: int) -> None:
        """The wiring changed now, so no waiting frame can have started earlier."""
        self._free_ns = max(self._free_ns, time_ns)

    def run(self, until_ns: int) -> None:
        senders = self.senders
        while senders:
            able = [b for b in senders if self._acknowledged(b)] if self.faults else senders
            if not able:
                return
            winner = able[0]
            start_ns = self._free_ns
            if winner.outgoing[0][0] > start_ns:  # the bus may have fallen idle
                start_ns = max(start_ns, min([b.outgoing[0][0] for b in able]))
            lowest = 1 << 30
            for board in able:
                ready_ns, frame_id, _ = board.outgoing[0]
                if frame_id < lowest and ready_ns <= start_ns:
                    winner, lowest = board, frame_id
            _, frame_id, data = winner.outgoing[0]
            end_ns = start_ns + self._duration_ns[len(data)]
            if end_ns > until_ns:
                return
            winner.outgoing.popleft()
            if not winner.outgoing:
                senders.remove(winner)
            self._free_ns = end_ns
            if winner is not self._foreign:
                self._deliver(winner, end_ns, frame_id, data)
                continue
            self.foreign_ns += end_ns - start_ns
            if frame_id >= 0:  # the agents' filters keep it from them
                self._tap(end_ns, frame_id, data)

    def _acknowledged(self, sender: Board) -> bool:
        """A controller with nobody to acknowledge its frame retries for ever."""
        return (
            len(self._boards) == 1
            or sender is self._foreign
            or any(
                board is not sender and board.side == sender.side and not board.offline
                for board in self._boards
            )
        )

    def inject_garbage(self, time_ns: int, victims: list[Board]) -> None:
        """A random frame on one of the network's IDs, of the right length or cut short."""
        rng = self._rng
        message = rng.choice(self._ids)
        length = message.length if rng.random() < 0.7 else rng.randrange(message.length)
        for_whom = [board for board in victims if board.agent and not board.offline]
        data = rng.randbytes(length)
        for board in for_whom:
            board.inbox.append((message.id, data, time_ns, False))

    def _deliver(self, sender: Board, time_ns: int, frame_id: int, data: bytes) -> None:
        self._tap(time_ns, frame_id, data)
        heard = frame_id, data, time_ns, False
        own = not sender.orphans  # a new socket does not know the old one's frames as its own
        sender.orphans -= not own
        if not self.faults and not self.drop:
            for board in self._boards:
                board.inbox.append((frame_id, data, time_ns, own) if board is sender else heard)
            return
        for board in self._boards:
            if not board.agent or board.side != sender.side:
                continue
            if board.offline or board.faults["burst"]:
                continue
            if board is sender:
                board.inbox.append((frame_id, data, time_ns, own))
            elif not (self.drop and self.drop(frame_id, data, board)):
                for delay_ns in self._copies(board, frame_id):
                    if delay_ns:
                        heapq.heappush(board.delayed, (time_ns + delay_ns, frame_id, data))
                    else:
                        board.inbox.append(heard)

    def _copies(self, board: Board, frame_id: int) -> list[int]:
        """The delay of each copy of a frame that reaches this board."""
        delays, rng = [0], self._rng
        for fault, boards in self.faults:
            kind = fault.kind
            if board not in boards or kind not in ("loss", "delay", "reorder", "duplicate"):
                continue
            if fault.frames == "measurements" and frame_id not in self._measurements:
                continue
            if kind != "delay" and fault.probability is not None:
                if rng.random() >= fault.probability:
                    continue
            if kind == "loss":
                return []
            if kind == "duplicate":
                delays.append(delays[0])
            else:
                delay_s = (fault.delay_s or 0.0) * (rng.random() if kind == "reorder" else 1.0)
                delays = [each + round(delay_s * 1e9) for each in delays]
        return delays
