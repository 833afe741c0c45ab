"""The link to a SocketCAN interface."""

import socket
import struct
from collections.abc import Iterator

from ebse_can.bus import records
from ebse_can.bus.channels import LinkError, link_is_up, link_mtu
from ebse_can.bus.links.base import BUS_OFF, DOWN, MOST_PER_DRAIN, UP, SocketLink
from ebse_can.wire.frame import Arrival


class SocketCanLink(SocketLink):
    """A raw socket of our own, as python-can does not pass on MSG_CONFIRM."""

    _HEADER, _TIMESPEC = struct.Struct("=IBB2x"), struct.Struct("@ll")
    _FD_MTU, _BIT_RATE_SWITCH = 72, 1
    _SO_RXQ_OVFL, _CAN_RAW_ERR_FILTER = 40, 2
    _CONTROLLER, _BUS_OFF, _RESTARTED = 0x4, 0x40, 0x100  # classes of error frame
    _RX_OVERFLOW = 1
    _BUFFER_BYTES = 1 << 20
    _CONFIRM = int(socket.MSG_CONFIRM)

    def _open(self) -> None:
        table, name = self._table, self.channel.name
        self._socket = sock = self.channel.open_socket()
        self._dropped = 0
        if table.fd and link_mtu(sock, name) < self._FD_MTU:
            self.close()
            raise LinkError(
                f"{name} is not set up for CAN FD, which the network uses. Run `sudo ip link set "
                f"{name} type can dbitrate ... fd on` (for vcan: `mtu 72`) while it is down."
            )
        flags = records.EXTENDED | records.REMOTE
        filters = [
            w for i, mask in id_filters(self._ids) for w in (i | self._id_flag, mask | flags)
        ]
        errors = self._CONTROLLER | self._BUS_OFF | self._RESTARTED
        raw = socket.SOL_CAN_RAW
        sock.setsockopt(raw, socket.CAN_RAW_RECV_OWN_MSGS, 1)
        if table.fd:
            sock.setsockopt(raw, socket.CAN_RAW_FD_FRAMES, 1)
        sock.setsockopt(raw, socket.CAN_RAW_FILTER, struct.pack(f"={len(filters)}I", *filters))
        sock.setsockopt(raw, self._CAN_RAW_ERR_FILTER, errors)
        sock.setsockopt(socket.SOL_SOCKET, self._SO_RXQ_OVFL, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, self._BUFFER_BYTES)
        if not link_is_up(sock, name):  # binding to a link that is down succeeds
            self.state = DOWN
            self.close()

    def _read(self, sock: socket.socket, into: list[Arrival]) -> None:
        receive, header, timespec = sock.recvmsg, self._HEADER, self._TIMESPEC
        for _ in range(MOST_PER_DRAIN):
            try:
                frame, notes, flags, _ = receive(self._FD_MTU, 64)
            except BlockingIOError:
                return
            word, length, _ = header.unpack_from(frame)
            if len(notes) > 1:  # the stamp, and then a count of drops once there are any
                dropped = struct.unpack("=I", notes[1][2])[0]
                self.counts["receive_overflows"] += dropped - self._dropped
                self._dropped = dropped
            if word & records.ERROR:
                self._on_error(word, frame[header.size :])
            elif word & (records.EXTENDED | records.REMOTE) == self._id_flag:
                seconds, nanoseconds = timespec.unpack(notes[0][2])
                data = frame[header.size : header.size + length]
                own = bool(flags & self._CONFIRM)
                into.append((word & records.ID_MASK, data, seconds * 10**9 + nanoseconds, own))
                self.state = UP

    def _on_error(self, classes: int, data: bytes) -> None:
        self.counts["error_frames"] += 1
        if classes & self._BUS_OFF:
            self.state = BUS_OFF
        elif classes & self._RESTARTED:
            self.state = UP
        if classes & self._CONTROLLER and data[1] & self._RX_OVERFLOW:
            self.counts["receive_overflows"] += 1

    def _write(self, sock: socket.socket, frame_id: int, data: bytes) -> None:
        table = self._table
        flags = self._BIT_RATE_SWITCH if table.data_bitrate else 0
        header = self._HEADER.pack(frame_id | self._id_flag, len(data), flags)
        sock.send(header + data.ljust(64 if table.fd else 8, b"\0"))


def id_filters(ids: range) -> Iterator[tuple[int, int]]:
    """The fewest (ID, mask) pairs that match exactly these IDs."""
    start = ids.start
    while start < ids.stop:
        size = start & -start or 1 << 29
        while start + size > ids.stop:
            size >>= 1
        yield start, records.ID_MASK & -size
        start += size
