"""The quick way to a line for an ordinary frame: a signal's bits are looked up, not formatted.

Formatting numbers is most of what `dump` does, and a signal repeats its values far more often than
a frame repeats its bytes.
"""

import json
from collections.abc import Callable

from ebse_can.databases.decoder import Field
from ebse_can.watch.dump_styles import Heading, Known, printable

_MOST_TEXTS = 50_000
_REMARK = "\0"  # stands for a value with a label, or a missing one, which go the long way


class _Texts(dict[int, str]):
    """A signal's text by its bits."""

    def __init__(self, make: Callable[[int], str]) -> None:
        self._make = make

    def __missing__(self, bits: int) -> str:
        text = self[bits] = self._make(bits)
        return text


class Shortcuts:
    def __init__(self, style: str) -> None:
        self._style = style
        self._plans: dict[Known, list[tuple[int, int, _Texts]]] = {}
        self._count = 0

    def of(self, heading: Heading) -> Callable[[bytes], str | None] | None:
        """What gives a line's text after the time, or None for data that is not ordinary."""
        known = heading.known
        if not known or self._style == "csv" or not (plan := self._plan(known)):
            return None
        length = known.length
        head, tail = (
            (heading.text, "\n")
            if self._style == "text"
            else (f'{heading.json}, "signals": {{', "}}\n")
        )

        def body(data: bytes) -> str | None:
            if len(data) != length:
                return None
            bits = int.from_bytes(data + data[::-1], "little")
            text = ", ".join([texts[bits >> shift & mask] for shift, mask, texts in plan])
            return None if _REMARK in text else f"{head}{text}{tail}"

        return body

    def _plan(self, known: Known) -> list[tuple[int, int, _Texts]]:
        if known not in self._plans:
            fields = known.decoder.fixed_fields()
            if any(0 in known.validity[field.name].labels for field in fields):
                fields = []  # a state, whose every value is likely to have a label
            self._plans[known] = [(f.shift, f.mask, self._texts(known, f)) for f in fields]
        return self._plans[known]

    def _texts(self, known: Known, field: Field) -> _Texts:
        name, validity = field.name, known.validity[field.name]
        key, unit = json.dumps(name), printable(f" {known.units[name]}").rstrip()

        def make(bits: int) -> str:
            self._count += 1
            if self._count > _MOST_TEXTS:
                self._forget()
            value = ((bits ^ field.sign) - field.sign) * field.scale + field.offset
            if value in validity.labels or (validity.can_fail and validity.why(value)):
                return _REMARK
            if self._style == "json":
                return f"{key}: {value!r}"
            return f"{printable(name)}={value:.12g}{unit}"

        return _Texts(make)

    def _forget(self) -> None:
        self._count = 0
        for plan in self._plans.values():
            for *_, texts in plan:
                texts.clear()
