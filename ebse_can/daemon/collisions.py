"""Devices on the network's own link whose IDs fall in the network's block."""

from ebse_can.bus.channels import Channel
from ebse_can.core.protocol import Protocol
from ebse_can.drivers.base import Context

COLLISION_CURE = (
    "Move bus.first_id to a free block, set bus.extended_ids, or give the device other IDs."
)


def id_collisions(context: Context, link: Channel, protocol: Protocol) -> list[str]:
    port, block = context.shared.get(("port", link.identity)), protocol.ids
    extended = protocol.network.file.bus.extended_ids
    return [
        f"{name} has the ID {ids.id:#x}, and the network has {block[0]:#x} to {block[-1]:#x}"
        for ids, name in (dict(port.claims) if port else {}).items()
        if any(ids.has(each, extended) for each in block)
    ]
