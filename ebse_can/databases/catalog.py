"""Which message a frame is, and which signal a name means."""

from pathlib import Path

from cantools.database.can import Message, Signal

from ebse_can.databases import j1939
from ebse_can.errors import InputError, suggest


def signals_of(message: Message) -> list[Signal]:
    """Its own signals, and those of the messages that an AUTOSAR container may hold."""
    return [s for part in (message, *(message.contained_messages or ())) for s in part.signals]


class Catalog:
    """The messages of a database. Of two with one ID, the first counts."""

    def __init__(self, messages: list[Message], path: Path) -> None:
        self.messages, self.path = messages, path
        self.ids = {m.name: (m.frame_id, m.is_extended_frame) for m in messages}
        self._by_id = {(m.frame_id, m.is_extended_frame): m for m in reversed(messages)}
        self._by_pgn: dict[int, list[Message]] = {}
        self._unmarked: dict[int, Message] = {}
        for message in messages:
            if j1939.is_j1939(message):
                self._by_pgn.setdefault(j1939.pgn(message.frame_id), []).append(message)
            elif message.is_extended_frame:
                self._unmarked.setdefault(j1939.pgn(message.frame_id), message)

    def message(self, frame_id: int, extended: bool) -> Message | None:
        if found := self._by_id.get((frame_id, extended)):
            return found
        candidates = self._by_pgn.get(j1939.pgn(frame_id)) if extended else None
        return _by_addresses(candidates, frame_id) if candidates else None

    def j1939_hint(self, frame_id: int, extended: bool) -> str | None:
        """For a frame that is unknown only because the database does not say that it is J1939."""
        message = self._unmarked.get(j1939.pgn(frame_id)) if extended else None
        if message is None:
            return None
        return (
            f"The ID {frame_id:#x} has the PGN of {message.name}, which {self.path} does not mark "
            "as J1939. If it is, give --j1939."
        )

    def named(self, name: str) -> Message:
        known = {message.name: message for message in self.messages}
        if name not in known:
            raise InputError(f"{self.path}: no message {name!r}. {suggest(name, sorted(known))}")
        return known[name]

    def signal(self, name: str) -> tuple[Message, Signal]:
        """`name` is MESSAGE.SIGNAL, or a signal's name if only one message has it."""
        every = {f"{m.name}.{s.name}": (m, s) for m in self.messages for s in signals_of(m)}
        if name in every:
            return every[name]
        found = [
            full for full, (_, s) in every.items() if name.lower() in (full.lower(), s.name.lower())
        ]
        if len(found) > 1:
            choices = " or ".join(found[:20])
            raise InputError(f"{self.path}: several signals are called {name!r}. Use {choices}.")
        if not found:
            known = every if "." in name else {signal.name for _, signal in every.values()}
            raise InputError(f"{self.path}: no signal {name!r}. {suggest(name, sorted(known))}")
        return every[found[0]]


def _by_addresses(candidates: list[Message], frame_id: int) -> Message | None:
    """Of the messages with a frame's PGN, the one that its addresses fit best.

    A proprietary PGN can have another layout from each source. From a source that the database
    does not list, it is then unknown.
    """
    destination = j1939.destination_address(frame_id)
    for source in (j1939.source_address(frame_id), j1939.ANY_SOURCE):
        if some := [m for m in candidates if j1939.source_address(m.frame_id) == source]:
            return max(some, key=lambda m: j1939.destination_address(m.frame_id) == destination)
    layouts = {
        tuple((s.start, s.length, s.byte_order, s.scale, s.offset) for s in message.signals)
        for message in candidates
    }
    return candidates[0] if len(layouts) == 1 else None
