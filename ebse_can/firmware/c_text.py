"""Writing C. Nothing of the user's gets into it but through `enumerators` and `Tables`."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ebse_can.network.model import Array

Item: TypeAlias = float | str | Sequence["Item"]
"""A number, a piece of C, or the members of a struct."""

_LARGEST_SINGLE, _LEAST_SINGLE = 3e38, 1.2e-38
_BAND_COST = 2  # to begin one takes as long as this many multiplications


def enumerators(prefix: str, names: Iterable[str]) -> list[str]:
    """The lines of an enum. A name that had to be changed is given in a comment."""
    taken, lines = set[str](), []
    for name in names:
        letters = (c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
        plain = "".join(c.upper() if c.isascii() else f"U{ord(c):04X}" for c in letters)
        text = prefix + re.sub(r"\W", "_", plain)
        while text in taken:
            text += "_"
        taken.add(text)
        shown = re.sub(r"[^\w .-]", "_", name)
        lines.append(f"    {text}," + f" /* {shown} */" * (text != prefix + name.upper()))
    return lines


class Tables:
    """The constant arrays of one file, and how many bytes of flash they take."""

    def __init__(self, double: bool) -> None:
        self._double, self.real_bytes = double, 8 if double else 4
        self.lines: list[str] = []
        self.bytes = 0

    def text(self, item: Item) -> str:
        if isinstance(item, str):
            return item
        if isinstance(item, Sequence):
            return "{" + ", ".join(map(self.text, item)) + "}"
        if isinstance(item, bool):
            return str(item).lower()
        return self._real(item) if isinstance(item, float) else str(item)

    def _real(self, value: float) -> str:
        if math.isnan(value):
            return "NO_VALUE"
        if math.isinf(value) or (not self._double and abs(value) > _LARGEST_SINGLE):
            return f"{'-' * (value < 0)}(ebse_real)INFINITY"
        if self._double:
            return repr(float(value))
        single = np.float32(value if abs(value) > _LEAST_SINGLE else 0)
        return np.format_float_scientific(single, unique=True, trim="0") + "F"

    def add(
        self, kind: str, name: str, items: Iterable[Item], size: int, shared: bool = True
    ) -> None:
        """C has no empty arrays, so an empty one gets an item that is never read."""
        texts = [self.text(item).replace(" ", "\0") for item in items]
        self.bytes += max(len(texts), 1) * size
        if not texts:
            self.lines.append(f"{'static ' * (not shared)}const {kind} {name}[1];")
            return
        body = textwrap.fill(
            ", ".join(texts),
            100,
            initial_indent="    ",
            subsequent_indent="    ",
            break_long_words=False,
            break_on_hyphens=False,
        ).replace("\0", " ")
        self.lines.append(f"{'static ' * (not shared)}const {kind} {name}[] = {{\n{body}}};")

    def reals(self, name: str, values: Iterable[float], shared: bool = True) -> None:
        self.add("ebse_real", name, map(float, values), self.real_bytes, shared)

    def matrix(self, name: str, matrix: Array, matters: NDArray[np.bool_]) -> tuple[str, int]:
        """Keep the stretches of each row whose entries `matter`.

        Return the initializer of its `ebse_matrix`, and its cost in multiplications.
        """
        bands, values = [], list[float]()
        for number, (row, mask) in enumerate(zip(matrix, matters, strict=True)):
            columns = np.flatnonzero(mask)
            for band in np.split(columns, np.flatnonzero(np.diff(columns) > _BAND_COST + 1) + 1):
                if band.size:
                    bands.append((number, int(band[0]), int(band[-1] + 1 - band[0])))
                    values += row[band[0] : band[-1] + 1].tolist()
        self.add("ebse_band", f"{name}_bands", bands, 6, shared=False)
        self.reals(f"{name}_values", values, shared=False)
        self.bytes += 12
        text = f"{{{name}_bands, {name}_bands + {len(bands)}, {name}_values}}"
        return text, len(values) + _BAND_COST * len(bands)
