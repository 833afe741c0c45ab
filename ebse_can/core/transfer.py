"""A whole estimate, cut into STATE pages and put together again."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from ebse_can.core import state
from ebse_can.core.protocol import Protocol
from ebse_can.core.tick import Reset, Tick
from ebse_can.wire.codec import Values
from ebse_can.wire.messages import Kind

_OPEN_PER_SENDER = 2


@dataclass
class _Partial:
    step: int | None = None
    digest: int = 0
    pages: dict[int, Values] = field(default_factory=dict)


def packed_state(tick: Tick) -> bytes:
    return state.pack([*tick.estimate, *(tick.reset.held if tick.reset else tick.held)])


class Transfers:
    def __init__(self, protocol: Protocol) -> None:
        self._network, self._inputs = protocol.network, protocol.rule.inputs
        self._sizes = [len(page) for page in protocol.chores[Kind.STATE][0].pages]
        self._least_pages = math.ceil(len(self._network.states) / self._sizes[0])
        self._open: dict[int, dict[int, _Partial]] = {}

    def pages(self, packed: bytes) -> Iterator[Values]:
        """Pages that hold nothing but inputs that are not held are left out."""
        values, size = state.unpack(packed), self._sizes[0]
        for number in range(len(self._sizes)):
            page = values[number * size : (number + 1) * size]
            if not all(map(math.isnan, page)):
                yield number, *page

    def add(self, kind: Kind, sender: int, tick: int, body: Values) -> tuple[int, bytes] | None:
        """Take a ROUND or STATE frame. Return the step and the state, once its digest is right."""
        partials = self._open.setdefault(sender, {})
        if tick not in partials and len(partials) >= _OPEN_PER_SENDER:
            del partials[next(iter(partials))]
        partial = partials.setdefault(tick, _Partial())
        if kind is Kind.ROUND:
            partial.step, partial.digest = body
        else:
            partial.pages[body[0]] = body[1:]
        if partial.step is None or len(partial.pages) < self._least_pages:
            return None
        values = [
            value
            for number, size in enumerate(self._sizes)
            for value in partial.pages.get(number, (math.nan,) * size)
        ]
        packed = state.pack(values)
        finite = all(map(math.isfinite, values[: len(self._network.states)]))
        if not finite or state.digest(packed) != partial.digest:
            return None
        del partials[tick]
        return partial.step, packed

    def to_reset(self, leader: int, packed: bytes, fresh: bool) -> Reset:
        values, n = state.unpack(packed), len(self._network.states)
        return Reset(leader, values[:n], self._inputs.held_from(values[n:]), fresh)
