"""Frames as text, JSON lines or CSV, through any database."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import lru_cache

from cantools.database.can import Message

from ebse_can.databases import Catalog, j1939
from ebse_can.errors import InputError, suggest
from ebse_can.watch.dump_shortcut import Shortcuts
from ebse_can.watch.dump_styles import CSV_HEADER, STYLES, Heading, Known
from ebse_can.wire.dbc import identifiers
from ebse_can.wire.frame import Frame

__all__ = ["CSV_HEADER", "Dumper", "Filters"]

_log = logging.getLogger(__name__)
_REMEMBERED = 4096
_ERROR_CLASSES = (
    "transmit timeout",
    "lost arbitration",
    "controller problem",
    "protocol violation",
    "transceiver problem",
    "no acknowledgement",
    "bus-off",
    "bus error",
    "restarted",
    "error counters",
)


@dataclass(frozen=True)
class Filters:
    """A frame is shown if it passes each kind of filter that is given."""

    agents: list[str]
    messages: list[str]
    ids: list[range]
    source_addresses: list[int] = field(default_factory=list)


class Dumper:
    """Turns frames into the text to print, or into None for those that the filters hide."""

    def __init__(self, catalog: Catalog, filters: Filters, style: str) -> None:
        self._catalog, self._filters, self._style = catalog, filters, style
        self._allowed = _select(catalog.messages, filters)
        # Of two messages with one ID, one that is asked for comes first.
        self._asked = {
            catalog.ids[message.name]: message
            for message in reversed(catalog.messages)
            if message.name in (self._allowed or ())
        }
        self._render = STYLES[style]
        self._known = lru_cache(None)(Known)
        self._shortcuts = Shortcuts(style)
        self._route = lru_cache(_REMEMBERED)(self._make_route)
        # Buses repeat themselves, and all of a line but its time depends on the frame's bits.
        self._body = lru_cache(_REMEMBERED)(self._make_body)
        self._channels: set[str] = set()
        self._hinted = False

    def lines(self, frames: Sequence[Frame]) -> list[str | None]:
        """Text names the channel once there has been more than one."""
        if len(self._channels) < 2:
            self._channels.update([frame.channel for frame in frames])
            if len(self._channels) > 1:
                self._body.cache_clear()
                self._route.cache_clear()
        route, long_way, style = self._route, self._body, self._style
        start = '{"time": ' if style == "json" else ""
        lines: list[str | None] = []
        for frame in frames:
            heading, shortcut = route(frame.id, frame.extended, frame.error, frame.channel)
            if heading is None:
                lines.append(None)
                continue
            body = shortcut(frame.data) if shortcut and not frame.remote else None
            body = body or long_way(heading, frame.data, frame.remote)
            if style == "csv":
                lines.append(body.replace("\0", f"{frame.time_s:.6f}"))
            else:
                lines.append(f"{start}{frame.time_s:.6f}{body}")
        return lines

    def _make_body(self, heading: Heading, data: bytes, remote: bool) -> str:
        signals: dict[str, float] = {}
        if heading.error:
            classes = [name for bit, name in enumerate(_ERROR_CLASSES) if heading.id >> bit & 1]
            note = f"error frame: {', '.join(classes) or 'no class given'}"
        elif remote:
            note = "remote frame"
        elif (known := heading.known) is None:
            note = "unknown frame"
        else:
            signals, note = known.decoder.decode(data)
            if len(data) < known.length:
                note = f"short frame: {len(data)} of {known.length} bytes"
        return self._render(heading, data, signals, note)

    def _make_route(
        self, frame_id: int, extended: bool, error: bool, channel: str
    ) -> tuple[Heading | None, Callable[[bytes], str | None] | None]:
        heading = self._heading(frame_id, extended, error, channel)
        return heading, self._shortcuts.of(heading) if heading else None

    def _heading(self, frame_id: int, extended: bool, error: bool, channel: str) -> Heading | None:
        message = None if error else self._message(frame_id, extended)
        ids, sources = self._filters.ids, self._filters.source_addresses
        if self._allowed is not None and (message is None or message.name not in self._allowed):
            return None
        if ids and (error or not any(frame_id in each for each in ids)):
            return None
        if sources and (error or not extended or j1939.source_address(frame_id) not in sources):
            return None
        known = self._known(message) if message else None
        return Heading(frame_id, extended, error, channel, known, len(self._channels) > 1)

    def _message(self, frame_id: int, extended: bool) -> Message | None:
        if message := self._catalog.message(frame_id, extended):
            return self._asked.get(self._catalog.ids[message.name], message)
        if not self._hinted and (hint := self._catalog.j1939_hint(frame_id, extended)):
            self._hinted = True
            _log.warning("%s", hint)
        return None


def _select(messages: list[Message], filters: Filters) -> set[str] | None:
    """The names of the messages that the filters on agents and names let through."""
    if not filters.agents and not filters.messages:
        return None
    senders = sorted({sender for message in messages for sender in message.senders})
    agents = [name if name in senders else identifiers([name or "_"])[0] for name in filters.agents]
    for name in agents:
        if name not in senders:
            raise InputError(f"--agent {name}: it sends no message. {suggest(name, senders)}")
    names = [message.name for message in messages]
    for pattern in filters.messages:
        if not any(_matches(name, [pattern]) for name in names):
            raise InputError(f"--message {pattern}: no such message. {suggest(pattern, names)}")
    return {
        message.name
        for message in messages
        if (not agents or set(agents) & set(message.senders))
        and (not filters.messages or _matches(message.name, filters.messages))
    }


def _matches(name: str, patterns: Iterable[str]) -> bool:
    return any(fnmatchcase(name.casefold(), pattern.casefold()) for pattern in patterns)
