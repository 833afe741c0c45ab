"""The link to any other python-can interface, on which every call may block."""

import contextlib
import queue
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from typing import Any

import can

from ebse_can.bus.channels import Channel, LinkError
from ebse_can.bus.guarded import GuardedBus
from ebse_can.bus.links.base import MISSING, MOST_PER_DRAIN, UP, Link
from ebse_can.bus.timetable import Timetable
from ebse_can.network.schema import BusTable
from ebse_can.wire.frame import Arrival

_MOST_UNSENT = 10  # as in SocketCAN's queue
_POLL_S = _SEND_TIMEOUT_S = _REOPEN_S = 0.1
_STALE_S = 0.5
_FAILING_S = 1.0  # some interfaces show that they are unplugged only by failing to send
_CLOSE_S = 0.5
_EVENTS = ("link_faults", "frames_garbled", "sends_failed", "receive_overflows")


class Adapter:
    """An adapter behind two threads: one sends, and one receives, closes and reopens.

    A serial port can be opened only once, so the network's link and all devices on it share one.
    Only `start` and `close` wait. `listeners` are called in those threads, with each frame and
    whether it is one of ours that the adapter has taken.
    """

    def __init__(self, channel: Channel) -> None:
        self._channel, self._options = channel, dict[str, Any]()
        self.listeners: list[Callable[[can.Message, bool], None]] = []
        # No key is added later, so another thread can read it at any time.
        self.counts = Counter(dict.fromkeys(_EVENTS, 0))
        self._bus: GuardedBus | None = None
        self.error: LinkError | None = None  # of the last try at opening it
        self._unsent: queue.SimpleQueue[tuple[can.Message, float] | None] = queue.SimpleQueue()
        self.timetable = Timetable(lambda: self._unsent.put(None))
        self._closing, self._reopen_wanted = threading.Event(), threading.Event()
        self._handed = self._finished = 0  # frames
        self._progress = threading.Condition()
        self.is_failing = False  # the last frame that we finished with was not taken
        self._sender = threading.Thread(target=self._send_all, daemon=True)
        self._receiver = threading.Thread(target=self._stay_open, daemon=True)

    def use_fd(self) -> None:
        if not self._options:
            self._options = {"fd": True}
            if self.is_open:
                self._reopen_wanted.set()

    def start(self) -> None:
        """The first call tries to open it. If that fails, it is tried again and again."""
        if self._sender.ident is None:
            self._open()
            self._sender.start()
            self._receiver.start()

    @property
    def is_open(self) -> bool:
        return self._bus is not None

    def send(self, message: can.Message) -> bool:
        with self._progress:
            if self._bus is None or self._handed - self._finished > _MOST_UNSENT:
                return False
            self._handed += 1
        self._unsent.put((message, time.monotonic() + _STALE_S))
        return True

    def flush(self) -> bool:
        """Wait for the frames in the queue. True if the adapter has taken the last of them."""
        with self._progress:
            done = self._progress.wait_for(lambda: self._finished == self._handed, _CLOSE_S)
        return done and not self.is_failing

    def close(self) -> None:
        """The last frames get a moment to leave. An adapter that hangs is left behind."""
        if self._sender.is_alive() and not self._closing.is_set():
            self.flush()
            self._closing.set()
            self._unsent.put(None)
            self._receiver.join(_CLOSE_S)

    def _open(self) -> None:
        try:
            bus = self._channel.open(**self._options)
        except LinkError as error:
            self.error = error
        else:
            assert isinstance(bus, GuardedBus)
            self._reopen_wanted.clear()
            self._bus, self.error = bus, None

    def _tell(self, message: can.Message, own: bool) -> None:
        for listener in self.listeners:
            listener(message, own)

    def _stay_open(self) -> None:
        while True:
            if bus := self._bus:
                self._receive(bus)
                self._bus = None
                self.counts["link_faults"] += not self._closing.is_set()
                bus.shutdown()
            if self._closing.wait(_REOPEN_S):
                return
            self._open()

    def _receive(self, bus: GuardedBus) -> None:
        """Return when the adapter fails, or is to be closed."""
        before = self.counts["frames_garbled"]
        with contextlib.suppress(can.CanError):
            while not self._closing.is_set() and not self._reopen_wanted.is_set():
                message = bus.recv(_POLL_S)
                self.counts["frames_garbled"] = before + bus.garbled
                # Some adapters echo unasked, and our own frames would look like a twin's.
                if message is not None and message.is_rx:
                    self._tell(message, False)

    def _frames_to_send(self) -> Iterator[tuple[can.Message, float]]:
        while not self._closing.is_set():
            with contextlib.suppress(queue.Empty):
                if entry := self._unsent.get(timeout=self.timetable.run_due()):
                    yield entry

    def _send_all(self) -> None:
        failing_since_s: float | None = None
        for message, stale_s in self._frames_to_send():
            bus, now_s, taken = self._bus, time.monotonic(), False
            if bus and now_s <= stale_s:
                with contextlib.suppress(can.CanError):
                    bus.send(message, _SEND_TIMEOUT_S)
                    taken = True
                failing_since_s = None if taken else failing_since_s or now_s
                if failing_since_s and now_s - failing_since_s >= _FAILING_S:
                    failing_since_s = None
                    self._reopen_wanted.set()
            self.counts["sends_failed"] += not taken
            if taken:
                self._tell(message, True)
            with self._progress:
                self.is_failing, self._finished = not taken, self._finished + 1
                self._progress.notify_all()


class PythonCanLink(Link):
    """Adapters' stamps and echoes differ, so we make both ourselves.

    A frame is stamped as its thread gets it, and counts as sent once the adapter has it.
    """

    def __init__(
        self, channel: Channel, bus: BusTable, ids: range, adapter: Adapter | None
    ) -> None:
        super().__init__(channel, bus, ids)
        self._waiting: deque[Arrival] = deque()
        self._adapter = adapter = adapter or Adapter(channel)
        adapter.listeners.append(self._take)
        if bus.fd:
            adapter.use_fd()
        adapter.start()
        if error := adapter.error:
            adapter.close()
            raise error
        self.counts = self._adapter.counts

    def _take(self, message: can.Message, own: bool) -> None:
        if message.is_error_frame or message.is_remote_frame:
            return
        frame_id = message.arbitration_id
        if message.is_extended_id == self._table.extended_ids and frame_id in self._ids:
            if len(self._waiting) < MOST_PER_DRAIN:
                self._waiting.append((frame_id, bytes(message.data), time.time_ns(), own))
            else:
                self.counts["receive_overflows"] += 1

    def drain(self) -> list[Arrival]:
        self.state = UP if self._adapter.is_open else MISSING
        return [self._waiting.popleft() for _ in range(len(self._waiting))]

    def send(self, frame_id: int, data: bytes) -> bool:
        table = self._table
        message = can.Message(
            arbitration_id=frame_id,
            data=data,
            is_extended_id=table.extended_ids,
            is_fd=table.fd,
            bitrate_switch=bool(table.data_bitrate),
        )
        return self._adapter.send(message)

    def close(self) -> None:
        self._adapter.close()
