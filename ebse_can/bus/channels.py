"""Opening a channel, with errors that say what to do.

python-can is imported on use, as a daemon on SocketCAN or on a local bus does without it.
"""

import errno
import fcntl
import logging
import os
import socket
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ebse_can.bus.unix import connected_socket
from ebse_can.errors import EbseError, InputError, suggest
from ebse_can.wire.frame import Frame

if TYPE_CHECKING:
    import can

LOCAL, SOCKETCAN = "ebse_local", "socketcan"
_SIOCGIFFLAGS, _SIOCGIFMTU, _IFF_UP = 0x8913, 0x8921, 1
_SO_TIMESTAMPNS = 35
_ARPHRD_CAN = "280"
_NET, _LINKS = Path("/sys/class/net"), Path("/proc/self/net/dev")

logging.getLogger("can").addHandler(logging.NullHandler())  # it logs what it also raises


class LinkError(EbseError):
    """A channel cannot be opened."""


@dataclass(frozen=True)
class Channel:
    """With no interface, a name with a slash is a local bus, and any other a SocketCAN link."""

    name: str
    interface: str | None = None
    bitrate: int | None = None
    data_bitrate: int | None = None

    @property
    def kind(self) -> str:
        return self.interface or (LOCAL if "/" in self.name else SOCKETCAN)

    @property
    def is_adapter(self) -> bool:
        """Whether python-can drives the device itself. Any call on it may then take seconds."""
        return self.kind not in (LOCAL, SOCKETCAN)

    @property
    def identity(self) -> tuple[str, str]:
        """Equal for two names of one device."""
        return self.kind, os.path.realpath(self.name) if "/" in self.name else self.name

    def check_name(self) -> None:
        if self.kind == "udp_multicast":
            raise InputError(
                "The udp_multicast interface sends to the whole LAN. Use `ebse-can bus` instead."
            )
        if self.is_adapter:
            from can import VALID_INTERFACES  # noqa: PLC0415

            if self.kind not in VALID_INTERFACES:
                cure = suggest(self.kind, sorted(VALID_INTERFACES))
                raise InputError(f"python-can has no interface {self.kind!r}. {cure}")
        if not self.name:
            raise InputError("The channel's name is empty. Name a link, such as can0.")

    def open_socket(self) -> socket.socket:
        """The bare socket of a local bus or a SocketCAN link. It never blocks."""
        self.check_name()
        try:
            return connected_socket(self.name) if self.kind == LOCAL else _can_socket(self.name)
        except (OSError, ValueError, TypeError) as error:
            raise LinkError(self._explain(error)) from None

    def open(self, **options: Any) -> "can.BusABC":
        import can  # noqa: PLC0415

        from ebse_can.bus.local import LocalBus  # noqa: PLC0415

        self.check_name()
        if self.is_adapter:
            return self._open_adapter(options)
        try:
            if self.kind == LOCAL:
                return LocalBus(self.name, **options)
            _require_link(self.name)
            return can.Bus(self.name, SOCKETCAN, ignore_config=True, **options)
        except (OSError, can.CanError, ValueError, TypeError, ImportError) as error:
            raise LinkError(self._explain(error)) from None

    def _open_adapter(self, options: dict[str, Any]) -> "can.BusABC":
        import can  # noqa: PLC0415

        from ebse_can.bus.guarded import GuardedBus  # noqa: PLC0415

        rates = {"bitrate": self.bitrate, "data_bitrate": self.data_bitrate}
        options |= {key: rate for key, rate in rates.items() if rate}
        name = int(self.name) if self.name.isdecimal() else self.name
        try:
            return GuardedBus(can.Bus(name, self.kind, ignore_config=True, **options))
        except Exception as error:  # each interface raises what its vendor's library does
            cure = "Check the adapter."
            if isinstance(error, can.CanInterfaceNotImplementedError | ImportError | NameError):
                cure = "Install the library that python-can needs for it (slcan: pyserial)."
            raise LinkError(
                f"Cannot open {self.kind} channel {self.name}: {str(error).rstrip('.')}. {cure}"
            ) from None

    def _explain(self, error: Exception) -> str:
        if self.kind == LOCAL:
            return (
                f"No local bus answers at {self.name} ({error}). "
                f"Start one with `ebse-can bus {self.name}`."
            )
        if Path(self.name).is_socket():
            return f"There is no CAN link {self.name}. For that local bus, write ./{self.name}."
        if getattr(error, "errno", None) in (errno.EAFNOSUPPORT, errno.EPROTONOSUPPORT):
            return (
                f"There is no CAN link {self.name}: this kernel has no SocketCAN. Load it with "
                "`sudo modprobe can_raw`, or start `ebse-can bus ./bus.sock` and give that path "
                "as the channel."
            )
        return (
            f"There is no CAN link {self.name} ({error}). Links here: "
            f"{', '.join(_can_links()) or 'none'}. Check the adapter and `ip link`, or make a "
            f"virtual one: `sudo ip link add {self.name} up type vcan`."
        )


def _can_socket(name: str) -> socket.socket:
    _require_link(name)
    sock = socket.socket(socket.AF_CAN, socket.SOCK_RAW, socket.CAN_RAW)
    try:
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)  # so that no frame comes unstamped
        sock.bind((name,))
    except OSError:
        sock.close()
        raise
    return sock


def _require_link(name: str) -> None:
    """Binding to a missing link makes the kernel run modprobe for root, which would hold a tick."""
    if _LINKS.exists() and f" {name}:" not in _LINKS.read_text().replace("\n", " "):
        socket.socket(socket.AF_CAN, socket.SOCK_RAW, socket.CAN_RAW).close()  # is CAN here at all?
        raise OSError(errno.ENODEV, os.strerror(errno.ENODEV))


def _can_links() -> Iterator[str]:
    for kind in sorted(_NET.glob("*/type")):
        if kind.read_text().strip() == _ARPHRD_CAN:
            yield kind.parent.name


def _ask(sock: socket.socket, name: str, request: int, field: str) -> int:
    reply = fcntl.ioctl(sock, request, struct.pack("16s24x", name.encode()))
    return int(struct.unpack_from(field, reply, 16)[0])


def link_is_up(sock: socket.socket, name: str) -> bool:
    return bool(_ask(sock, name, _SIOCGIFFLAGS, "H") & _IFF_UP)


def link_mtu(sock: socket.socket, name: str) -> int:
    return _ask(sock, name, _SIOCGIFMTU, "i")


def to_frame(message: "can.Message", channel: str = "", error_classes: bool = True) -> Frame:
    """Only SocketCAN puts an error's class in the ID. Elsewhere that is the broken frame's ID."""
    if message.is_error_frame and not error_classes:
        return Frame(message.timestamp, 0, bytes(message.data), error=True, channel=channel)
    return Frame(
        message.timestamp,
        message.arbitration_id,
        bytes(message.data),
        message.is_extended_id,
        message.is_fd,
        message.is_error_frame,
        message.is_remote_frame,
        channel,
    )
