"""The budget rule on an overbooked bus: one frame a correction, and the most urgent first.

A frame carries one *page*: a few states of the share, at one scale. The rest stays owed. The first
page has the states that the agent moves most. Its urgency picks the ID, so arbitration schedules.
"""

import math
from collections.abc import Callable
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ebse_can.core.estimation.bounds import spread
from ebse_can.core.estimation.rules import split
from ebse_can.core.estimation.rules.base import Trigger
from ebse_can.core.estimation.rules.shares import ShareRule, ShareTrigger
from ebse_can.core.estimation.tick import Frames, Tick, Vector
from ebse_can.network.model import Array, Member, Network
from ebse_can.wire.messages import Field, Framing, Kind, Message, Update

URGENCIES = {"urgent": 4.0, "pressing": 1.5, "due": 0.0}  # from this many budgets on
_DIGIT_BITS, _LARGEST_DIGIT = 7, 63
_STEPS_A_BUDGET, _SCALE_RATIO, _MOST_SCALES = 4, 8, 6
_PAGE_BITS = 5, 8, 12
_NEGLIGIBLE_BUDGETS = 0.25
_SENT_FROM = 0.75  # of a budget, so that a correction which waits for its turn is often in time


class Page(NamedTuple):
    states: tuple[int, ...]
    steps: tuple[float, ...]
    factor: int


class Correction(NamedTuple):
    """A frame's values. `more`: the sender is over its budget even so."""

    more: int
    page: int
    digits: tuple[int, ...]

    @classmethod
    def of(cls, values: tuple[int, ...]) -> "Correction":
        return cls(values[0], values[1], values[2:])

    @property
    def values(self) -> tuple[int, ...]:
        return self.more, self.page, *self.digits


class SparseRule(ShareRule):
    def __init__(self, network: Network, framing: Framing) -> None:
        super().__init__(network, framing)
        self.pages: dict[int, list[Page]] = {}
        self.by_urgency: dict[int, list[Message]] = {}
        for rank in self.budgets:
            agent = network.agents[rank]
            states, largest = self._states_moved(agent)
            for bits in _PAGE_BITS:
                size = (framing.room_bits - 1 - bits) // _DIGIT_BITS
                self.pages[rank] = self._pages(agent, states, largest, size)
                if len(self.pages[rank]) <= 1 << bits:
                    break
            self.by_urgency[rank] = [self._message(agent, name, bits) for name in URGENCIES]

    def _states_moved(self, agent: Member) -> tuple[list[int], Array]:
        """Those that signals within range can bring near their budget, the nearest first."""
        network, sizes = self.network, np.array(self.budgets[agent.rank].sizes)
        lasting = 1 / math.sqrt(1 - network.observer_radius)
        largest = lasting * spread(network, *split.largest_errors(network, agent)) / sizes
        # Rounded, so that all processors put two equal neighbours in the same order.
        nearness = [
            split.three_digits_below(each + 1e-300) for each in split.wander(network, agent) / sizes
        ]
        order = sorted(range(len(split.corrected_states(network))), key=lambda i: -nearness[i])
        moved = [i for i in order if largest[i] > _NEGLIGIBLE_BUDGETS]
        return moved or order[:1], split.largest_jump(network, agent) / sizes

    def _pages(self, agent: Member, states: list[int], largest: Array, size: int) -> list[Page]:
        sizes, pages = self.budgets[agent.rank].sizes, []
        for start in range(0, len(states), size):
            chosen = sorted(states[start : start + size])
            digits = max(largest[chosen].max() * _STEPS_A_BUDGET / _LARGEST_DIGIT, 1.0)
            for scale in range(min(math.ceil(math.log(digits, _SCALE_RATIO)) + 1, _MOST_SCALES)):
                factor = _SCALE_RATIO**scale
                steps = tuple(sizes[i] / _STEPS_A_BUDGET * factor for i in chosen)
                pages.append(Page(tuple(chosen), steps, factor))
        return pages

    def _message(self, agent: Member, urgency: str, page_bits: int) -> Message:
        states = self.network.all_states
        pages = tuple(
            tuple(
                Field(
                    states[i].name + f"_x{page.factor}" * (page.factor > 1),
                    _DIGIT_BITS,
                    states[i].unit,
                    step,
                    signed=True,
                )
                for i, step in zip(page.states, page.steps, strict=True)
            )
            for page in self.pages[agent.rank]
        )
        name, body = f"{agent.name}_{urgency}", (Field("more", 1), Field("page", page_bits))
        return Message(Kind.CORRECTION, agent.rank, name, self.framing.header, body, pages=pages)

    @property
    def messages(self) -> list[Message]:
        return [each for level in zip(*self.by_urgency.values(), strict=True) for each in level]

    def worst_case(self, cost: Callable[[Message], int]) -> list[Message]:
        return [messages[0] for messages in self.by_urgency.values()]

    def owes_more(self, values: tuple[int, ...]) -> bool:
        return bool(Correction.of(values).more)

    def total(self, frames: Frames) -> Vector:
        """Tuned: a replay through a backlog sums a hundred frames in one tick."""
        total = [0.0] * len(self.network.A)
        for message in sorted(frames, key=attrgetter("id")):
            _, number, *digits = frames[message]  # as in `Correction`
            states, steps, _ = self.pages[message.sender][number]
            for place, i in enumerate(states):
                total[i] += digits[place] * steps[place]
        return total

    def _trigger(self, agent: Member, depth: int) -> Trigger:
        return _SparseTrigger(self, agent, depth)


class _SparseTrigger(ShareTrigger):
    def __init__(self, rule: SparseRule, agent: Member, depth: int) -> None:
        super().__init__(rule, agent, depth)
        self._pages, self._messages = rule.pages[agent.rank], rule.by_urgency[agent.rank]
        self._states = sorted({i for page in self._pages for i in page.states})
        self._said_more = False
        self._rounds = 0

    def _correct(self, share: Vector, tick: Tick) -> tuple[list[Update], Vector, bool]:
        # A frame that said `more` is always followed by one that does not.
        if not (self._over([each / _SENT_FROM for each in share], tick) or self._said_more):
            return [], share, True
        limits, sizes = self._budget.limits, self._budget.sizes
        urgency = max(abs(share[i]) / limits[i] for i in self._states)
        # States with no tolerance get every other frame, if they are the further off.
        self._rounds += 1
        scales = sizes if self._rounds % 2 else limits
        number = self._page_for(max(self._states, key=lambda i: abs(share[i]) / scales[i]), share)
        page = self._pages[number]
        digits = tuple(
            round(max(-_LARGEST_DIGIT, min(_LARGEST_DIGIT, share[i] / step)))
            for i, step in zip(page.states, page.steps, strict=True)
        )
        levels = zip(self._messages, URGENCIES.values(), strict=True)
        message = next(message for message, least in levels if urgency >= least)
        share = self._less(share, {message: Correction(0, number, digits).values})
        self._said_more = more = self._over(share, tick)
        return [(message, Correction(more, number, digits).values)], share, not more

    def _page_for(self, state: int, share: Vector) -> int:
        """The finest page with this state whose digits hold the share, or else the coarsest."""
        numbers = [number for number, page in enumerate(self._pages) if state in page.states]
        for number in numbers:
            entries = zip(self._pages[number].states, self._pages[number].steps, strict=True)
            if all(abs(share[i]) < (_LARGEST_DIGIT + 0.5) * step for i, step in entries):
                return number
        return numbers[-1]
