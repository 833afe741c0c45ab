"""A step of a round and its state, cut into frames and put together again."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ebse_can.core.protocol import Protocol
from ebse_can.core.reset import packed
from ebse_can.wire.messages import Kind, Message, Step
from ebse_can.wire.payloads import RoundStep, StatePage

_OPEN_PER_SENDER = 2
_WITHOUT_STATE = Step.CALL, Step.SAME


class Statement(NamedTuple):
    """All that a sender says in one step. `state` is empty if the step has only a digest."""

    sender: int
    tick: int
    step: int
    digest: int
    state: bytes = b""


@dataclass
class _Partial:
    head: RoundStep | None = None
    pages: dict[int, tuple[float, ...]] = field(default_factory=dict)


def frames_of(
    protocol: Protocol, sender: int, tick: int, step: Step, state: bytes
) -> Iterator[tuple[Message, RoundStep | StatePage]]:
    """Pages that hold nothing but inputs that are not held are left out."""
    yield protocol.housekeeping[Kind.ROUND][sender], RoundStep(0, tick, step, packed.digest(state))
    if step in _WITHOUT_STATE:
        return
    message = protocol.housekeeping[Kind.STATE][sender]
    values, size = packed.unpack(state), len(message.pages[0])
    for number in range(len(message.pages)):
        page = tuple(values[number * size : (number + 1) * size])
        if not all(map(math.isnan, page)):
            yield message, StatePage(0, tick, number, page)


class Transfers:
    def __init__(self, protocol: Protocol) -> None:
        self._order, self._inputs = protocol.network.B.shape
        self._sizes = [len(page) for page in protocol.housekeeping[Kind.STATE][0].pages]
        self._least_pages = math.ceil(self._order / self._sizes[0])
        self._open: dict[int, dict[int, _Partial]] = {}

    def add(self, sender: int, tick: int, payload: RoundStep | StatePage) -> Statement | None:
        """Return the statement that this frame completes, if its digest is right."""
        if isinstance(payload, RoundStep) and payload.step in _WITHOUT_STATE:
            return Statement(sender, tick, payload.step, payload.digest)
        partials = self._open.setdefault(sender, {})
        if tick not in partials and len(partials) >= _OPEN_PER_SENDER:
            del partials[next(iter(partials))]
        partial = partials.setdefault(tick, _Partial())
        if isinstance(payload, RoundStep):
            partial.head = payload
        else:
            partial.pages[payload.page] = payload.values
        if partial.head is None or len(partial.pages) < self._least_pages:
            return None
        values = [
            value
            for number, size in enumerate(self._sizes)
            for value in partial.pages.get(number, (math.nan,) * size)
        ]
        state, head = packed.pack(values), partial.head
        needed = values[: self._order] + values[self._order + self._inputs :]
        if packed.digest(state) != head.digest or not all(map(math.isfinite, needed)):
            return None
        del partials[tick]
        return Statement(sender, tick, head.step, head.digest, state)
