"""Telling systemd, and the log, how the agent is."""

import contextlib
import logging
import os
import socket

from ebse_can.bus.links import BUS_OFF, DOWN, MISSING, UP, Link
from ebse_can.core.agent import Agent
from ebse_can.core.membership import Reason, Status

_log = logging.getLogger(__name__)
_LOOK_NS = 250_000_000
_LINK_NEWS = {
    UP: "{0} is up.",
    DOWN: "{0} is down. Bring it up: sudo ip link set {0} up type can bitrate {1}{2}",
    MISSING: "{0} is gone. Waiting for it to come back.",
    BUS_OFF: "{0} is bus-off. Check the wiring and the bit rate. It restarts by itself only with "
    "restart-ms set: sudo ip link set {0} down; sudo ip link set {0} up type can restart-ms 100",
}


class Supervision:
    """sd_notify(3) and the log. `pulse` is called by the tick, so a frozen tick feeds nothing."""

    def __init__(self, agent: Agent, link: Link, notify: bool) -> None:
        self._agent, self._link = agent, link
        self._socket: socket.socket | None = None
        address = os.environ.get("NOTIFY_SOCKET", "") if notify else ""
        self._address = "\0" + address[1:] if address.startswith("@") else address
        if address:
            self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
            self._socket.setblocking(False)
        self._status: Status | None = None
        self._link_state = UP
        self.due_ns = 0

    def notify(self, message: str) -> None:
        if self._socket:
            with contextlib.suppress(OSError):
                self._socket.sendto(message.encode(), self._address)

    def pulse(self, now_ns: int) -> None:
        agent, link = self._agent, self._link
        self.due_ns = now_ns + _LOOK_NS
        while agent.notes:
            note = agent.notes.popleft()
            _log.log(logging.INFO if note.startswith("The ") else logging.WARNING, "%s", note)
        if link.state != self._link_state:
            self._link_state = link.state
            bus = agent.protocol.network.file.bus
            fd = f" dbitrate {bus.data_bitrate or bus.bitrate:.0f} fd on" if bus.fd else ""
            news = _LINK_NEWS[link.state].format(link.channel.name, link.channel.bitrate, fd)
            _log.log(logging.INFO if link.state == UP else logging.WARNING, "%s", news)
        # A repair takes a tick or two, and is the metrics' business.
        status = Status(tuple(f for f in agent.status.faults if f.reason != Reason.FRAMES_MISSING))
        if status == self._status:
            self.notify("WATCHDOG=1")
            return
        calm = status.trusted or self._status is None
        _log.log(logging.INFO if calm else logging.WARNING, "Status: %s", status)
        self._status = status
        self.notify(f"WATCHDOG=1\nSTATUS={status}")

    def close(self) -> None:
        self.notify("STOPPING=1")
        if self._socket:
            self._socket.close()
