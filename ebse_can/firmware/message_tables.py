"""The tables that tell a firmware node what each data frame holds, and which ones are its own."""

import math
from collections.abc import Sequence

from ebse_can.core.protocol import Protocol
from ebse_can.firmware.c_text import Item, Tables
from ebse_can.network.model import Group, Member
from ebse_can.wire.messages import Kind, Message

_Field = tuple[float, int, int, bool]  # scale, index, bits, is_measured


def _factor(message: Message) -> float:
    """A power of two, so that it rounds nothing. It leaves equal scales for coarse and fine."""
    is_dense = message.kind is Kind.CORRECTION and not message.pages
    return 2.0 ** math.frexp(message.body[0].scale)[1] if is_dense else 1.0


def _pages(protocol: Protocol, message: Message) -> tuple[tuple[_Field, ...], ...]:
    network = protocol.network
    if message.pages:
        states = [page.states for page in getattr(protocol.rule, "pages", {})[message.sender]]
        layouts = list(zip(states, message.pages, strict=True))
    else:
        first = {
            Kind.INPUT: len(network.outputs),
            Kind.SETPOINT: len(network.outputs + network.inputs),
        }
        layouts = [([first.get(message.kind, 0) + i for i in message.channels], message.body)]
    measured = {len(network.outputs) + i for i, each in enumerate(network.inputs) if each.measured}
    return tuple(
        tuple(
            (
                float(field.scale) / _factor(message),
                i,
                field.bits,
                message.is_input and i in measured,
            )
            for i, field in zip(places, fields, strict=False)
        )
        for places, fields in layouts
    )


def _choices(messages: Sequence[Message], groups: Sequence[Group], first_id: int) -> list[Item]:
    """Corrections stay in order of ID. Of the others, those with the most groups come first."""

    def mask(message: Message) -> int:
        if message.kind is Kind.CORRECTION:
            return 0
        return sum(1 << i for i, g in enumerate(groups) if {*g.channels} & {*message.channels})

    ordered = sorted(messages, key=lambda each: (-mask(each).bit_count(), each.id))
    return [(f"{mask(each):#x}U", each.id - first_id) for each in ordered]


def add_messages(tables: Tables, protocol: Protocol, member: Member) -> dict[str, int]:
    """Return the macros that go with the tables."""
    first_id, data = protocol.ids.start, [m for m in protocol.by_id.values() if m.is_data]
    fields: list[_Field] = []
    pages: list[tuple[int, int]] = []
    first_page: dict[object, int] = {}  # an agent's three urgencies have the same pages
    messages: list[Item] = []
    for message in data:
        if (layout := _pages(protocol, message)) not in first_page:
            first_page[layout] = len(pages)
            for page in layout:
                pages.append((len(fields), len(page)))
                fields += page
        parts = (message.parts[0].id - first_id if message.parts else 0, len(message.parts))
        page_bits = message.body[-1].bits if message.pages else 0
        kind, spans = message.kind.name, ((first_page[layout], len(layout)), parts)
        messages.append((*spans, kind, message.sender, message.length, page_bits, _factor(message)))
    tables.add("ebse_field", "ebse_fields", fields, 2 * tables.real_bytes)
    tables.add("ebse_span", "ebse_pages", pages, 4)
    tables.add("ebse_message", "ebse_messages", messages, 8 + 2 * tables.real_bytes)

    own = [message for message in data if message.sender == member.rank]
    sampled = [message for message in own if message.kind <= Kind.CORRECTION]
    inputs = [message for message in own if message.is_input]
    tables.add("ebse_choice", "ebse_after_sample", _choices(sampled, member.sensors, first_id), 8)
    tables.add("ebse_choice", "ebse_after_close", _choices(inputs, member.actuators, first_id), 8)
    orders, state = protocol.rule.setpoints.orders, protocol.housekeeping[Kind.STATE][0]
    dense = {m.channels for m in data if m.kind is Kind.CORRECTION}
    return {
        "FRAME_BYTES": max(message.length for message in protocol.by_id.values()),
        "TICK_BITS": protocol.tick_mask.bit_length(),
        "DATA_MESSAGES": len(data),
        "AFTER_SAMPLE": len(sampled),
        "AFTER_CLOSE": len(inputs),
        "CORRECTION_PARTS": max(len(dense), 1),
        "ORDER_MESSAGE": orders[member.rank].id - first_id if orders else 0,
        "STATE_BYTES": state.length,
        "PAGE_BITS": state.body[0].bits,
        "PAGE_VALUES": len(state.pages[0]),
    }
