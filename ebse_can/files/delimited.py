"""Cells and numbers as spreadsheets and loggers write them."""

import math
import re
import unicodedata

SEPARATORS = (",", ";", "\t", "|", " ")
MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "none", "-"})
_GROUPED = re.compile(r"[+-]?\d{1,3}([ ']\d{3})+([.,]\d*)?")
_BOTH_MARKS = re.compile(r"[+-]?\d{1,3}((,\d{3})+\.|(\.\d{3})+,)\d*")


def plain(cell: str) -> str:
    """A cell without its padding, invisible marks and typographic forms."""
    if cell.isascii():
        return cell.strip()
    text = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'")
    return "".join(c for c in text if unicodedata.category(c) != "Cf").strip()


def fold(name: str) -> str:
    """A column name without the differences that people do not mean."""
    return re.sub(r"[\s_-]+", "_", plain(name).strip("#'\" ").casefold())


def number(cell: str) -> float:
    """Read a number with either decimal mark. NaN means missing; anything else raises."""
    text = plain(cell).removeprefix("'")
    if text.casefold() in MISSING:
        return math.nan
    if _GROUPED.fullmatch(text):
        text = text.replace(" ", "").replace("'", "")
    elif _BOTH_MARKS.fullmatch(text):
        text = text.replace("," if text.rfind(".") > text.rfind(",") else ".", "")
    value = float(text.replace(",", "."))
    if math.isinf(value) or "_" in text:
        raise ValueError(text)
    return value
