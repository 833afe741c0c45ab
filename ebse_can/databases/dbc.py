"""DBC files, read by cantools a few messages at a time so that a bad entry costs only itself."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import cantools
from cantools.database.can import Database, Message

from ebse_can.databases import j1939
from ebse_can.databases.dbc_entries import MOST_BYTES, Entry, entries, unalias
from ebse_can.errors import InputError
from ebse_can.files.notices import Notices

MOST_BAD_ENTRIES, MOST_ENTRIES, MOST_PAGES = 1000, 200_000, 100_000
_MESSAGES_AT_ONCE, _MOST_RETRIED_ENTRIES = 32, 100_000
_SKIPPED = "entries were skipped"
_UNREADABLE = "cannot be read"
# Comments, other attributes and the like have no bearing on a frame's values.
_USED_ATTRIBUTES = frozenset(
    {
        "CANFD_BRS",
        "GenSigStartValue",
        "ProtocolType",
        "SystemMessageLongSymbol",
        "SystemNodeLongSymbol",
        "SystemSignalLongSymbol",
        "VFrameFormat",
    }
)
_OF_A_MESSAGE = ("VAL_", "SIG_VALTYPE_", "SG_MUL_VAL_", "BO_TX_BU_")
_OF_ATTRIBUTES = ("BA_DEF_DEF_", "BA_DEF_", "BA_")  # each may need those before it
_ATTRIBUTE = re.compile(r'[^"]*"([^"]*)"')
_LIKE_A_MESSAGE = re.compile(r"\S{1,8}\s++\w++\s++\S+?\s*+:")
_PAGE_RANGE = re.compile(r"\b(\d{1,20})\s*+-\s*+(\d{1,20})")
_J1939_PROTOCOLS = re.compile(r'"ProtocolType"\s*"(?:.*J1939|ISO.?11783|NMEA.?2000)', re.IGNORECASE)
_PROBE = Entry(0, "BO_", "", "BO_ 0 Probe: 0 Vector__XXX")
_UNASSIGNED = "VECTOR__INDEPENDENT_SIG_MSG"


@dataclass
class _Group:
    """The entries of one message."""

    head: Entry
    signals: list[Entry] = field(default_factory=list)
    others: list[Entry] = field(default_factory=list)

    @property
    def entries(self) -> list[Entry]:
        return [self.head, *self.signals, *self.others]


def dbc_messages(text: str, notices: Notices) -> list[Message]:
    return _Reader(notices).read(text)


class _Reader:
    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._groups: list[_Group] = []
        self._owners: dict[tuple[int | None, str | None], _Group] = {}  # by ID and signal
        self._shared: list[Entry] = []
        self._skipped: list[str] = []
        self._pages = 0
        self._retries_left = _MOST_RETRIED_ENTRIES

    def read(self, text: str) -> list[Message]:
        self._gather(text)
        self._shared.sort(key=lambda entry: _OF_ATTRIBUTES.index(entry.keyword))
        self._shared = self._sift([], self._shared, lambda some: _load([*some, _PROBE]))
        groups = [group for group in self._groups if group.head.name != _UNASSIGNED]
        messages = []
        for first in range(0, len(groups), _MESSAGES_AT_ONCE):
            messages += self._messages(groups[first : first + _MESSAGES_AT_ONCE])
        if self._skipped and not messages:
            raise self._refusal("no message in it can be read")
        for skipped in self._skipped:
            self._notices.add(_SKIPPED, f"{skipped} It is skipped.")
        protocol = [entry.text for entry in self._shared if '"ProtocolType"' in entry.text]
        values = [text for text in protocol if text.split()[0] != "BA_DEF_"]  # the default first
        if values and _J1939_PROTOCOLS.search(values[-1][:200]):
            name = j1939.NMEA_2000 if "nmea" in values[-1].lower() else j1939.J1939
            for message in messages:
                is_marked = message.dbc and "VFrameFormat" in message.dbc.attributes
                if not is_marked or j1939.is_j1939(message):
                    message.protocol = name
        return messages

    def _gather(self, text: str) -> None:
        group: _Group | None = None
        later: list[Entry] = []
        defined: set[str] = set()
        used: dict[str, Entry] = {}
        count = 0
        for entry in entries(text):
            keyword = entry.keyword
            if keyword in _OF_ATTRIBUTES and (match := _ATTRIBUTE.match(entry.written)):
                if keyword == "BA_DEF_":
                    defined.add(match[1])
                elif keyword == "BA_" and match[1] not in _USED_ATTRIBUTES:
                    used.setdefault(match[1], entry)
                if match[1] not in _USED_ATTRIBUTES:
                    keyword = "unused"
            count += keyword != "unused"
            if count + len(used) + len(defined) > MOST_ENTRIES:
                raise self._too_large(
                    entry, f"{MOST_ENTRIES:,} messages, signals and other entries"
                )
            if keyword == "BO_" or (not keyword and _LIKE_A_MESSAGE.match(entry.written[:200])):
                group = self._start(entry)  # the signals of a bad one must not join the last
            elif keyword == "SG_" and entry.text:
                if group:
                    group.signals.append(entry)
                    self._owners.setdefault((group.head.id, entry.name), group)
                elif not self._skipped:
                    self._skip(entry, "is a signal of no message")
            elif keyword in (*_OF_A_MESSAGE, "BA_") and entry.id is not None:
                later.append(entry)
            elif keyword in _OF_ATTRIBUTES and entry.text:
                self._shared.append(entry)
            elif keyword in ("", "CM_", "SG_", *_OF_ATTRIBUTES, *_OF_A_MESSAGE):
                if not re.match(r"VAL_\s++[A-Za-z_]", entry.written):  # an environment variable's
                    self._skip(entry, _UNREADABLE)
        for entry in later:
            self._attach(entry)
        for name, entry in [each for each in used.items() if each[0] not in defined]:
            self._notices.add(
                "attributes are not defined",
                f"line {entry.line}: the attribute {name[:64]!r} is not defined. It is skipped.",
            )

    def _start(self, entry: Entry) -> _Group | None:
        if entry.keyword != "BO_" or entry.id is None:
            self._skip(entry, f"cannot be read as a message of up to {MOST_BYTES} bytes")
            return None
        if entry.name != _UNASSIGNED and entry.id != int(entry.written.split()[1]):
            self._notices.add(
                "IDs were read as 29 bits",
                f"line {entry.line}: the ID of {entry.name} is too large for 11 bits, and is read "
                f"as the 29-bit ID {entry.id & 0x1FFFFFFF:#x}.",
            )
        self._groups.append(group := _Group(entry))
        self._owners.setdefault((entry.id, None), group)
        return group

    def _attach(self, entry: Entry) -> None:
        if entry.keyword == "SG_MUL_VAL_":  # cantools lists every value of a range
            ranges = _PAGE_RANGE.findall(entry.text)
            self._pages += sum(max(0, int(last) - int(first)) for first, last in ranges)
            if self._pages > MOST_PAGES:
                raise self._too_large(entry, f"{MOST_PAGES:,} multiplexer values in ranges")
        if group := self._owners.get((entry.id, entry.name)):
            group.others.append(entry)
            return
        self._notices.add(
            "entries are about a message or signal that is not there",
            f"line {entry.line} is about a message or signal that is not there, and is skipped.",
        )

    def _messages(self, groups: list[_Group]) -> list[Message]:
        def load(some: list[Entry]) -> list[Message] | None:
            return _load(self._shared + some)

        # Entries find their message by its ID, so two with one ID cannot be read together.
        apart = len({group.head.id for group in groups}) < len(groups)
        messages = None if apart else load([entry for each in groups for entry in each.entries])
        if messages is None:
            if len(groups) > 1:
                return [message for group in groups for message in self._messages([group])]
            head, *rest = groups[0].entries
            rest.sort(key=lambda entry: entry.keyword != "SG_")
            messages = load(self._sift([head], rest, load))
        if messages is None:
            self._skip(groups[0].head, _UNREADABLE)
            return []
        for group, message in zip(groups, messages, strict=True):
            self._finish(group, message)
        return messages

    def _sift(
        self,
        good: list[Entry],
        doubtful: list[Entry],
        load: Callable[[list[Entry]], list[Message] | None],
    ) -> list[Entry]:
        """The good entries, and those of the doubtful ones that load with them."""
        if not doubtful or load(good + doubtful) is not None:
            return good + doubtful
        self._retries_left -= len(good) + len(doubtful)
        if self._retries_left < 0 and self._skipped:  # each retry reads its whole message again
            raise self._refusal("it has too many bad entries")
        if len(doubtful) == 1:
            self._skip(doubtful[0], _UNREADABLE)
            return good
        half = len(doubtful) // 2
        return self._sift(self._sift(good, doubtful[:half], load), doubtful[half:], load)

    def _finish(self, group: _Group, message: Message) -> None:
        message.name = unalias(message.name)
        message.senders[:] = map(unalias, message.senders)
        paged = {entry.name: entry for entry in group.signals if entry.page.startswith("m")}
        plain = {entry.name for entry in group.signals if not entry.page.startswith("m")}
        before = [signal.name for signal in message.signals]
        for signal in message.signals.copy():
            signal.name = unalias(signal.name)
            if signal.multiplexer_signal:
                signal.multiplexer_signal = unalias(signal.multiplexer_signal)
            if signal.name in paged and signal.name not in plain and not signal.multiplexer_ids:
                self._skip(paged[signal.name], "is multiplexed, and no multiplexer is given for it")
                message.signals.remove(signal)
        if before != [signal.name for signal in message.signals]:
            message.refresh()

    def _skip(self, entry: Entry, why: str) -> None:
        self._skipped.append(f"line {entry.line} {why}: {entry.written[:80]!r}.")
        if len(self._skipped) > MOST_BAD_ENTRIES:
            raise self._refusal(f"it is past the limit of {MOST_BAD_ENTRIES:,} bad entries")

    def _refusal(self, why: str) -> InputError:
        return InputError(
            f"{self._notices.path}: not a valid DBC file: {why}; {self._skipped[0]} Correct it "
            "there, or give a DBC, KCD, SYM or ARXML file."
        )

    def _too_large(self, entry: Entry, limit: str) -> InputError:
        return InputError(
            f"{self._notices.path}: line {entry.line}: it is past the limit of {limit}. Keep only "
            "the messages that you need."
        )


def _load(some: list[Entry]) -> list[Message] | None:
    text = "".join([f"{entry.text}\n" for entry in some])
    try:
        database = cantools.database.load_string(text, "dbc", strict=False)
    except cantools.Error:
        return None
    assert isinstance(database, Database)
    return database.messages
