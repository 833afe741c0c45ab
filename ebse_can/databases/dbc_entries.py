"""A DBC file cut into its entries, with the slips that real files have mended.

Nothing is interpreted here but which message and signal an entry belongs to.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

EXTENDED_FLAG = 0x80000000
MOST_BYTES = 4095
_KEYWORD = (
    r"(?:VERSION|NS_\w*|BS_|BU_\w*|BO_(?:TX_BU_)?|SG_(?:MUL_VAL_)?|CM_|BA_\w*|VAL_(?:TABLE_)?"
    r"|SIG_(?:VALTYPE|GROUP|TYPE_REF)_|SIGTYPE_VALTYPE_|SGTYPE_\w*|EV_(?:DATA_)?|ENVVAR_DATA_"
    r"|CAT_(?:DEF_)?|FILTER)\b"
)
_GOES_ON = rf"\n(?![^\S\n]*+{_KEYWORD})"
_ESCAPED = r'\\"(?![^\S\n]*+;[^\S\n]*+$)'
# Only a well-formed comment may hold lines that look like entries. So a missing quote or semicolon
# costs no more than its own entry. Groups are atomic and not possessive, which Python before 3.11.5
# gets wrong (gh-106052), and Debian 12 has 3.11.2.
_ENTRY = re.compile(
    rf"""//.*
    | (?P<comment>CM_\s*+(?:SG_\s++\d++\s++[^\s"]++|(?:BO|BU|EV)_\s++[^\s"]++)?\s*+
        "(?>(?:[^"\\]++|{_ESCAPED}|\\)*)"\s*+;)
    | SG_\b[^"\n]*+(?>(?:{_GOES_ON}[^\S\n]*+[\d(\[":][^"\n]*+)*).*(?>(?:(?<=,)\n.*)*)
    | (?:BO_|VERSION|NS_|BS_)\b.*
    | {_KEYWORD}(?>(?:[^";\n]++|"(?>(?:[^"\\\n]++|{_ESCAPED}|\\|{_GOES_ON})*)"?|{_GOES_ON})*);*
    | \S.*""",
    re.VERBOSE | re.MULTILINE,
)
_STARTS = re.compile(_KEYWORD)
_NAME = r"\w[\w.-]*+"
_MESSAGE = re.compile(rf"BO_\s++(\d{{1,10}})\s++({_NAME})\s*+:\s*+(\d{{1,9}})\b\s*+({_NAME})?")
_SIGNAL = re.compile(
    rf"SG_\s++(?P<name>{_NAME})\s*+(?P<page>M|m\d*+M?)?\s*+:\s*+(?P<start>\d{{1,9}})\s*+\|\s*+"
    r'(?P<length>\d{1,9})\s*+(?P<rest>@\s*+[01][^"]*+)(?P<unit>".*")?[^"]*+'
)
_REFERENCE = re.compile(
    r'(?P<head>(?:VAL_|SIG_VALTYPE_|SG_MUL_VAL_|BO_TX_BU_|BA_\s*+"\w++"\s*+(?P<of>BO_|SG_))\s++)'
    r"(?P<id>\d{1,10})\b\s*+"
)
_NAMES = re.compile(_NAME)
_ALIAS = "_alias_"


class Entry(NamedTuple):
    line: int
    keyword: str  # empty for text that is no entry
    written: str
    text: str = ""  # as cantools takes it; empty if it cannot be mended
    id: int | None = None  # of its message, with the flag for 29 bits
    name: str | None = None  # of its signal, or of the message that it defines
    page: str = ""  # a signal's mark of multiplexing


def entries(text: str) -> Iterator[Entry]:
    line, counted = 1, 0
    for match in _ENTRY.finditer(text):
        line, counted = line + text.count("\n", counted, match.start()), match.start()
        written = match[0].rstrip()
        keyword = start[0] if (start := _STARTS.match(written)) else ""
        if match["comment"] or written.startswith("//") or written in (keyword, ";"):
            continue  # a keyword alone is in the list under NS_
        entry = Entry(line, keyword, written)
        yield (
            _message(entry)
            if keyword == "BO_"
            else _signal(entry)
            if keyword == "SG_"
            else _other(entry)
        )


def alias(name: str) -> str:
    """A stand-in for a name that cantools refuses, such as 4WD."""
    plain = name.isascii() and name.isidentifier() and not _STARTS.fullmatch(name)
    return name if plain and not name.startswith(_ALIAS) else _ALIAS + name.encode().hex()


def unalias(name: str) -> str:
    if re.fullmatch(rf"{_ALIAS}(?:[0-9a-f]{{2}})+", name):
        return bytes.fromhex(name.removeprefix(_ALIAS)).decode(errors="replace")
    return name


def _flagged(written_id: str) -> int:
    number = int(written_id)
    return number if number <= 0x7FF else number & 0x1FFFFFFF | EXTENDED_FLAG


def _message(entry: Entry) -> Entry:
    match = _MESSAGE.match(entry.written)
    if not match or int(match[3]) > MOST_BYTES or int(match[1]) >> 32:
        return entry
    frame_id, sender = _flagged(match[1]), alias(match[4] or "Vector__XXX")
    text = f"BO_ {frame_id} {alias(match[2])}: {int(match[3])} {sender}"
    return entry._replace(text=text, id=frame_id, name=match[2])


def _signal(entry: Entry) -> Entry:
    match = _SIGNAL.fullmatch(entry.written)
    if not match or max(int(match["start"]), int(match["length"])) > 8 * MOST_BYTES:
        return entry
    page = "M" if match["page"] == "m" else match["page"] or ""
    layout = "".join(match["rest"].partition("]")[:2])
    layout = re.sub(r"(?<!\d)\.(?=\d)", "0.", layout)
    unit = re.sub(r'\\?"', r'\\"', (match["unit"] or "")[1:-1]).rstrip("\\")
    place = f"{match['start']}|{match['length']}"
    text = f'SG_ {alias(match["name"])} {page} : {place}{layout} "{unit}" Vector__XXX'
    return entry._replace(text=text, name=match["name"], page=page)


def _other(entry: Entry) -> Entry:
    text = entry.written.rstrip(";") + ";"
    if not (match := _REFERENCE.match(text)):
        return entry._replace(text=text)
    frame_id, rest, names = _flagged(match["id"]), text[match.end() :], []
    of_message = entry.keyword == "BO_TX_BU_" or match["of"] == "BO_"
    for _ in range(0 if of_message else 1 + (entry.keyword == "SG_MUL_VAL_")):
        if not (name := _NAMES.match(rest)):
            return entry
        names.append(name[0])
        rest = rest[name.end() :].lstrip()
    if entry.keyword == "SIG_VALTYPE_":
        rest = ": " + rest.removeprefix(":")
    text = f"{match['head']}{frame_id} {' '.join(map(alias, names))} {rest}"
    return entry._replace(text=text, id=frame_id, name=names[0] if names else None)
