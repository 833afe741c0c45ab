"""Which values of a signal are no measurement: reserved codes, and those outside its range."""

import math
import re

from cantools.database.can import Message, Signal

from ebse_can.databases import j1939
from ebse_can.databases.encoder import raw_limits

NOT_AVAILABLE, OUT_OF_RANGE = "not available", "outside the database's range"
_ABSENT = re.compile(
    r"\b(?:sna|n ?a|n ?v|invalid|unavailable|not ?(?:available|avail|valid|present|installed)"
    r"|no ?(?:data|signal|value)|nicht ?(?:verf\w*|verbaut|vorhanden)|ung\w{1,2}ltig\w*"
    r"|kein ?(?:wert|signal))\b"
)
# These are proper values of a state, but not of a quantity.
_BROKEN = re.compile(
    r"\b(?:err(?:or)?|fault\w*|fail\w*|init\w*|unknown|undefined|reserved|not used|implausible"
    r"|out of range|\w*fehler\w*|defe[ck]t\w*|unbekannt)\b"
)
_DENIED = re.compile(r"\b(?:no|not|kein\w*|ohne) (?:an? )?(?:err|fault|fail|\w*fehler)")
_WORD_BREAK = re.compile(r"(?<=[a-z])(?=[A-Z])|[\W_]+")


class Validity:
    """A value from `low` to `high` that is not among the `codes` is good. Others need `why`."""

    def __init__(self, message: Message, signal: Signal, use_range: bool = True) -> None:
        self.labels = {_physical(signal, raw): str(v) for raw, v in (signal.choices or {}).items()}
        self.codes = {value for value, text in self.labels.items() if _is_code(signal, text)}
        self._unreserved = -math.inf, math.inf
        if first := j1939.first_reserved_code(message, signal):
            least, most = raw_limits(signal)
            if signal.length < 8:  # a small state may have a use for them, and then names them
                reserved = (_physical(signal, raw) for raw in range(first, most + 1))
                self.codes |= {v for v in reserved if _says_absent(self.labels.get(v, "sna"))}
            else:
                ends = _physical(signal, least), _physical(signal, first - 1)
                self._unreserved = min(ends), max(ends)
        self.stated = _stated_range(signal)
        self.is_placeholder = _is_placeholder(signal)
        low, high = self.stated if use_range and not self.is_placeholder else (-math.inf, math.inf)
        self.low, self.high = max(low, self._unreserved[0]), min(high, self._unreserved[1])
        lowest, highest = _reach(signal)
        self.can_fail = bool(
            self.codes or signal.is_float or self.low > lowest or self.high < highest
        )

    def why(self, value: float) -> str | None:
        """Why this value is a missing sample, if it is one."""
        low, high = self._unreserved
        if value in self.codes or not low <= value <= high or abs(value) == math.inf:
            return NOT_AVAILABLE
        return None if self.low <= value <= self.high else OUT_OF_RANGE


def _physical(signal: Signal, raw: int) -> float:
    return max(-(2**600), min(raw, 2**600)) * signal.scale + signal.offset


def words_of(label: str) -> str:
    return _WORD_BREAK.sub(" ", label[:200]).lower()


def _says_absent(label: str) -> bool:
    words = words_of(label)
    return bool(_ABSENT.search(words) or (_BROKEN.search(words) and not _DENIED.search(words)))


def _is_code(signal: Signal, label: str) -> bool:
    if signal.length == 1:
        return False
    is_quantity = (
        signal.unit or signal.scale != 1 or 8 * len(signal.choices or ()) <= 2**signal.length
    )
    return _says_absent(label) if is_quantity else bool(_ABSENT.search(words_of(label)))


def _reach(signal: Signal) -> tuple[float, float]:
    """The least and the most that its bits can say."""
    if signal.is_float:
        return -math.inf, math.inf
    ends = [_physical(signal, raw) for raw in raw_limits(signal)]
    return min(ends), max(ends)


def _stated_range(signal: Signal) -> tuple[float, float]:
    """A little wider than written, since the numbers in a database are rounded."""
    low = -math.inf if signal.minimum is None or signal.minimum < -1e300 else signal.minimum
    high = math.inf if signal.maximum is None or signal.maximum > 1e300 else signal.maximum
    if low >= high:
        return -math.inf, math.inf
    step = 0 if signal.is_float else abs(signal.scale) / 2
    return low - max(step, 1e-6 * abs(low)), high + max(step, 1e-6 * abs(high))


def _is_placeholder(signal: Signal) -> bool:
    """Whether the range is an editor's default, or that of the raw bits, and not of the value."""
    if signal.minimum != 0 or signal.maximum is None or signal.is_float:
        return False
    lowest, highest = _reach(signal)
    scaled = signal.scale != 1 or signal.offset != 0
    if signal.maximum == 1:
        return (scaled or signal.length > 8) and highest - lowest > 2
    if signal.maximum == 2**signal.length - 1:
        return True
    return lowest < 0 and signal.maximum > highest + abs(signal.scale)
