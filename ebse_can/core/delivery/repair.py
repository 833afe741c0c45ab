"""Asking for lost frames, and sending ours again, within the housekeeping allowance."""

from ebse_can.core.delivery.transmit_queue import TransmitQueue
from ebse_can.wire.messages import Message
from ebse_can.wire.payloads import Request

_MOST_REQUESTS_KEPT = 64


class Repair:
    """A peer's request waits for room until the peer would ask again. It may have no frame left
    for that, so one that was dropped at once would cost a reset."""

    def __init__(self, message: Message, queue: TransmitQueue, retry_ticks: int) -> None:
        self._message, self._queue, self._retry_ticks = message, queue, retry_ticks
        self._ours: dict[int, Request] = {}  # by target
        self._theirs: dict[Request, int] = {}  # with the ticks that each has waited

    @property
    def pending(self) -> bool:
        return bool(self._ours or self._theirs)

    def ask(self, request: Request) -> None:
        """A request for frames takes the place of one for a heartbeat."""
        if request.wanted or request.target not in self._ours:
            self._ours[request.target] = request

    def on_request(self, request: Request) -> None:
        if len(self._theirs) < _MOST_REQUESTS_KEPT:
            self._theirs[request] = 0

    def send(self, tick: int, now_ns: int, room: int) -> None:
        """Fill the queue up to `room` frames. Asking and answering take turns at going first."""
        if self._ours and len(self._queue.waiting) < room and (tick & 2 or not self._theirs):
            self._send_request(now_ns)
        theirs, self._theirs = self._theirs, {}
        for request, waited in theirs.items():
            left = self._queue.resend(request, tick, now_ns, room)
            if left and waited + 1 < self._retry_ticks:
                self._theirs[request._replace(wanted=left)] = waited + 1
        while self._ours and len(self._queue.waiting) < room:
            self._send_request(now_ns)

    def _send_request(self, now_ns: int) -> None:
        queue, extras = self._queue, self._queue.ledger.extras
        if queue.has_spare(extras, now_ns) and not queue.mute:
            queue.push(self._message, self._ours.pop(next(iter(self._ours))), now_ns, extras)
        else:
            self._ours.clear()  # what is still missing will be asked for anew
