"""A daemon's connection to the bus. It never blocks, never raises, and reopens by itself.

The daemon drains a link when its timer fires and gives the event loop no reader for it, as uvloop
drops a reader for good after the POLLERR of a link that goes down.
"""

from typing import TYPE_CHECKING

from ebse_can.bus.channels import LOCAL, Channel
from ebse_can.bus.links.base import BUS_OFF, DOWN, MISSING, STATES, UP, Link
from ebse_can.bus.links.local import LocalLink
from ebse_can.bus.links.socketcan import SocketCanLink, id_filters
from ebse_can.network.schema import BusTable

if TYPE_CHECKING:
    from ebse_can.bus.links.adapter import Adapter

__all__ = [
    "BUS_OFF",
    "DOWN",
    "MISSING",
    "STATES",
    "UP",
    "Link",
    "id_filters",
    "link_channel",
    "open_link",
]


def link_channel(name: str, interface: str | None, bus: BusTable) -> Channel:
    return Channel(name, interface, round(bus.bitrate), round(bus.data_bitrate or 0))


def open_link(
    name: str, interface: str | None, bus: BusTable, ids: range, adapter: "Adapter | None" = None
) -> Link:
    """`adapter` is the channel's, if devices share it."""
    channel = link_channel(name, interface, bus)
    if channel.is_adapter:
        from ebse_can.bus.links.adapter import PythonCanLink  # noqa: PLC0415 (it loads python-can)

        return PythonCanLink(channel, bus, ids, adapter)
    return (LocalLink if channel.kind == LOCAL else SocketCanLink)(channel, bus, ids)
