"""One message of another DBC on its way out, with its addresses, its counter and its checksum."""

import logging
import threading
from collections.abc import Mapping

import can
from cantools.database.can import Message, Signal

from ebse_can.databases import j1939
from ebse_can.databases.checksums import Checksum, ChecksumTable, counter_values
from ebse_can.databases.encoder import encode, find_signal, switches_bit_rate
from ebse_can.databases.integrity import under_key
from ebse_can.drivers.base import Context, DriverError
from ebse_can.drivers.can_ports import Ids, Port
from ebse_can.errors import InputError

_log = logging.getLogger(__name__)
_FRAMES_TO_BE_BELIEVED = 3
_SERVICE_TOOL = 0xF9  # the J1939 address of an off-board tool


class Sender:
    """The tick and the port's thread both send, and their frames share one counter."""

    def __init__(self, port: Port, message: Message, frame_id: int) -> None:
        self.port, self.message, self._frame_id = port, message, frame_id
        self.counter: Signal | None = None
        self.checksum: Checksum | None = None
        self._counts, self._lock = range(1), threading.Lock()
        self._switches_rate = switches_bit_rate(message)
        self._sent = self._in_a_row = 0  # frames
        # By multiplexer page, the raw values of the frames that are sent on each tick.
        self.cyclic: dict[tuple[tuple[str, int], ...], dict[str, float]] = {}
        port.claim(Ids(frame_id, message.is_extended_frame), message.name, message.is_fd)

    def add_page(self, page: Mapping[str, int]) -> dict[str, float]:
        """Return the raw values of a frame that is sent on each tick."""
        self.port.pages[self._frame_id] += 1
        return self.cyclic.setdefault(tuple(page.items()), dict(page))

    def protect(
        self, counter: str | None, checksum: ChecksumTable | None, context: Context
    ) -> None:
        """One table's keys hold for the whole message."""
        differs = f"another table says otherwise for {self.message.name}. Make them equal."
        if checksum:
            with under_key("checksum"):
                if self.checksum and self.checksum.table != checksum:
                    raise InputError(differs)
                self.checksum = Checksum(checksum, self.message, context.folder)
        with under_key("counter"):
            if counter:
                if self.counter not in (None, signal := find_signal(self.message, counter)):
                    raise InputError(differs)
                self.counter = signal
            if self.counter:
                if self.checksum and self.checksum.table.signal == self.counter.name:
                    raise InputError(f"{self.counter.name} is the checksum. Name another signal.")
                self._counts = counter_values(self.counter, self.checksum)

    def send(self, raw: Mapping[str, float]) -> None:
        with self._lock:
            if self.counter:
                raw = {**raw, self.counter.name: self._counts[self._sent % len(self._counts)]}
            data = encode(self.message, raw)
            try:
                data = self.checksum.seal(self._frame_id, data) if self.checksum else data
            except ValueError as error:
                raise DriverError(str(error)) from None
            self._sent += 1
            in_a_row, self._in_a_row = self._in_a_row, 0
            self.port.send(
                can.Message(
                    arbitration_id=self._frame_id,
                    is_extended_id=self.message.is_extended_frame,
                    is_fd=self.message.is_fd,
                    bitrate_switch=self._switches_rate,
                    data=data,
                )
            )
            self._in_a_row = in_a_row + 1

    @property
    def is_believed(self) -> bool:
        """A device takes up a count that has jumped only after more frames, so we repeat ours."""
        return not self.counter or self._in_a_row >= _FRAMES_TO_BE_BELIEVED

    def take_back(self) -> None:
        self.port.take_back(self._frame_id)


def sender_of(
    port: Port, message: Message, source: int | None, destination: int | None, context: Context
) -> Sender:
    """A J1939 database writes the null address, from which nothing may be sent, for "anyone"."""
    frame_id, guessed = message.frame_id, []
    if j1939.is_j1939(message):
        if source is None:
            source = j1939.source_address(frame_id)
            if source >= j1939.ANY_SOURCE:
                source = _SERVICE_TOOL
                guessed.append(f"from 0x{source:02X}. Set source_address")
        if (written := j1939.destination_address(frame_id)) is None:
            destination = None
        elif destination is None and written == j1939.ANY_SOURCE:
            destination = j1939.EVERYONE
            guessed.append("to every node. Set destination_address")
        frame_id = j1939.with_addresses(frame_id, source, destination)

    def make() -> Sender:
        for text in guessed:
            _log.warning("%s has the null address, so it is sent %s.", message.name, text)
        return Sender(port, message, frame_id)

    return context.share(("sender", port, message.name, frame_id), make)
