"""Messages as cantools objects, and the network's DBC."""

import re
import unicodedata
from collections import OrderedDict
from collections.abc import Iterable, Sequence
from typing import Any

from cantools import database as dbc

from ebse_can.network.model import Network
from ebse_can.wire.messages import Field, Kind, Message, width

DBC_ENCODING = "cp1252"  # what DBC tools assume
_NAME_LENGTH = 32  # longer names need attributes that not every tool reads
_SPELLED = {"\u03a9": "Ohm", "\u2126": "Ohm", "\u03bc": "\u00b5", '"': "''", "\\": "/"}
_KEYWORDS = frozenset({"VERSION", "FILTER", "Vector__XXX"})
_COMMENTS = {
    Kind.MEASUREMENT: "Measurements that the other agents could not predict.",
    Kind.CORRECTION: "Amounts that every agent adds to its estimate.",
    Kind.INPUT: "The inputs that were applied.",
    Kind.SETPOINT: "A new target, in force from four ticks after the stamped one.",
    Kind.SYNC: "The network time at which the previous sync frame left, if precise is 1.",
    Kind.REQUEST: "Asks the agent of rank target for lost frames, or for a heartbeat.",
    Kind.ROUND: "A step of a synchronous reset.",
    Kind.STATE: "Part of the estimate and the held inputs at the stamped tick.",
    Kind.FAILURES: "Bit i is set if the sender's sensor group i has failed.",
    Kind.KEEP_ALIVE: "The sender lives, and is as its last heartbeat said.",
    Kind.HEARTBEAT: "Liveness, health and a check value of the estimate.",
}


def dbc_text(text: str) -> str:
    """Text that is safe inside a DBC string and exists in its encoding."""
    return "".join(_spell(character) for character in text)


def _spell(character: str) -> str:
    if character in _SPELLED:
        return _SPELLED[character]
    for form in (character, unicodedata.normalize("NFKD", character)[0]):
        if form.encode(DBC_ENCODING, "ignore"):
            return _SPELLED.get(form, form)
    return unicodedata.name(character, "_").split()[-1].lower()


def identifiers(names: Iterable[str]) -> list[str]:
    """Distinct DBC identifiers that stay as near to the names as they can."""
    chosen: dict[str, None] = {}
    for name in names:
        letters = unicodedata.normalize("NFKD", dbc_text(name))
        base = re.sub(r"\W", "_", re.sub("[\u0300-\u036f]", "", letters), flags=re.ASCII)
        if base[0].isdigit() or base in _KEYWORDS or re.fullmatch(r"[A-Z_]+_(REL)?", base):
            base = f"n_{base}"
        candidate, number = base[:_NAME_LENGTH], 1
        while candidate in chosen:
            number += 1
            candidate = f"{base[: _NAME_LENGTH - len(str(number)) - 1]}_{number}"
        chosen[candidate] = None
    return list(chosen)


def signal_names(message: Message) -> list[str]:
    """The DBC names of the header, the body and the pages, in that order."""
    paged = [each for page in message.pages for each in page]
    return identifiers(each.name for each in (*message.header, *message.body, *paged))


def to_cantools(
    message: Message, network: Network, name: str = "frame", sender: str | None = None
) -> dbc.Message:
    names = iter(signal_names(message))
    fixed = message.header + message.body
    signals = _signals(fixed, names, 0)
    if message.pages:
        selector = signals[-1]
        selector.is_multiplexer = True
        for number, page in enumerate(message.pages):
            signals += _signals(
                page,
                names,
                width(fixed),
                multiplexer_ids=[number],
                multiplexer_signal=selector.name,
            )
    bus = network.file.bus
    return dbc.Message(
        message.id,
        name,
        message.length,
        signals,
        comment=_COMMENTS[message.kind],
        senders=[sender] if sender else None,
        is_extended_frame=bus.extended_ids,
        is_fd=bus.fd,
        strict=False,
    )


def _signals(
    fields: Sequence[Field], names: Iterable[str], start: int, **paging: Any
) -> list[dbc.Signal]:
    signals = []
    for field, name in zip(fields, names, strict=False):
        signal = dbc.Signal(
            name,
            start,
            field.bits,
            is_signed=field.signed or field.is_float,
            unit=dbc_text(field.unit) or None,
            **paging,
        )
        signal.is_float, signal.scale, signal.offset = field.is_float, field.scale, field.offset
        if field.choices:
            signal.choices = OrderedDict((each.value, each.name) for each in field.choices)
        if field.flags:
            signal.comment = ", ".join(f"{flag.value} {flag.name}" for flag in field.flags)
        if field.high is not None:
            signal.minimum = field.offset
            signal.maximum = float(f"{field.high * field.scale:.15g}")
        signals.append(signal)
        start += field.bits
    return signals


def dbc_string(network: Network, messages: Sequence[Message]) -> str:
    """The DBC file's text. Write it in `DBC_ENCODING`."""
    nodes = identifiers(agent.name for agent in network.agents)
    names = identifiers(message.name for message in messages)
    database = dbc.Database(
        [
            to_cantools(message, network, name, nodes[message.sender])
            for message, name in zip(messages, names, strict=True)
        ],
        [dbc.Node(name) for name in nodes],
        version=dbc_text(f"{network.name}, fingerprint {network.fingerprint:06X}"),
        dbc_specifics=_fd_template().dbc if network.file.bus.fd else None,
        strict=False,
    )
    return database.as_dbc_string()


def _fd_template() -> dbc.Database:
    """Without BusType, cantools writes no frame as FD."""
    template = dbc.Database()
    template.add_dbc_string(
        'VERSION ""\nBA_DEF_ "BusType" STRING ;\nBA_DEF_DEF_ "BusType" "CAN";\n'
        'BA_ "BusType" "CAN FD";\n'
    )
    return template
