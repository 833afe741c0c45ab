"""The simulation's record: each tick's truth, beside what a centralized observer makes of it."""

import copy
from collections import Counter, deque
from dataclasses import dataclass, field

from ebse_can.core.estimation import CentralizedObserver, Tick, Vector
from ebse_can.network.model import Member, Network
from ebse_can.results.recorder import Recorder
from ebse_can.wire.messages import Message

_OPEN_TICKS = 24  # an agent whose clock is this far behind can still be given its tick


@dataclass(eq=False)
class Timeline:
    """A network that was founded in this run. It has a centralized observer of its own, from x0."""

    observer: CentralizedObserver
    offset: int | None = None  # the plant's tick less the network's
    slipped: int = 0  # the part of that which came after its start
    estimate: Vector = field(default_factory=list)  # of the last recorded tick


@dataclass
class _Readings:
    counts: list[int | None]
    gated: dict[int, float] = field(default_factory=dict)


@dataclass
class Row:
    """One tick of the plant."""

    tick: int
    state: Vector
    outputs: Vector
    inputs_before: Vector
    estimates: list[Vector | None]
    guaranteed: list[bool]
    frames: list[Message] = field(default_factory=list)
    readings: dict[Timeline, _Readings] = field(default_factory=dict)
    votes: Counter[Timeline] = field(default_factory=Counter)
    skipped_by: tuple[Timeline, ...] = ()


class Reference:
    """The centralized observer is given the readings that running agents took, and no others."""

    def __init__(self, network: Network, recorder: Recorder) -> None:
        self._network, self._recorder = network, recorder
        self._rows: deque[Row] = deque()
        self._timelines: list[Timeline] = []
        self._shown: Timeline | None = None

    def new_timeline(self, in_use: list[Timeline]) -> Timeline:
        keep = {*in_use, self._shown, *(each for row in self._rows for each in row.readings)}
        self._timelines = [each for each in self._timelines if each in keep]
        self._timelines.append(Timeline(CentralizedObserver(self._network)))
        return self._timelines[-1]

    def open(self, tick: int, state: Vector, outputs: Vector, inputs_before: Vector) -> Row:
        agents = len(self._network.agents)
        self._rows.append(
            Row(tick, state, outputs, inputs_before, [None] * agents, [False] * agents)
        )
        if len(self._rows) > _OPEN_TICKS:
            self._record(self._rows.popleft())
        return self._rows[-1]

    def row(self, tick: int) -> Row | None:
        place = tick - self._rows[0].tick
        return self._rows[place] if 0 <= place < len(self._rows) else None

    def slip(self, timeline: Timeline, ticks: range) -> None:
        """A whole network has fallen behind, so these ticks of the plant are none of its own."""
        assert timeline.offset is not None
        timeline.offset += len(ticks)
        timeline.slipped += len(ticks)
        for row in self._rows:
            if row.tick in ticks:
                row.skipped_by += (timeline,)

    def _includes(self, timeline: Timeline, row: Row) -> bool:
        return timeline.offset is not None and timeline.offset - timeline.slipped <= row.tick

    def on_sample(self, row: Row, timeline: Timeline, outputs: list[int], tick: Tick) -> None:
        if (readings := row.readings.get(timeline)) is None:
            readings = row.readings[timeline] = _Readings([None] * len(row.outputs))
        if tick.samples is not None:
            for i in outputs:
                readings.counts[i] = tick.samples[i]
        if tick.gated:
            readings.gated.update(tick.gated)

    def on_close(
        self, row: Row, timeline: Timeline, member: Member, estimate: Vector | None, sure: bool
    ) -> None:
        row.estimates[member.rank], row.guaranteed[member.rank] = estimate, sure
        if timeline is not self._shown or len(self._timelines) > 1:
            row.votes[timeline] += (estimate is not None) + 1000 * sure

    def _observe(self, row: Row, timeline: Timeline, observer: CentralizedObserver) -> Vector:
        readings = row.readings.get(timeline) or _Readings([None] * len(row.outputs))
        return observer.step(readings.counts, row.inputs_before, readings.gated)

    def _record(self, row: Row) -> None:
        """With two networks on a cut bus, the trace follows the one that claims the guarantee."""
        begun = [timeline for timeline in self._timelines if self._includes(timeline, row)]
        for timeline in begun:
            if timeline not in row.skipped_by or not timeline.estimate:
                timeline.estimate = self._observe(row, timeline, timeline.observer)
        self._shown = max(begun, key=lambda each: (row.votes[each], each is self._shown))
        self._recorder.add(
            row.state, self._shown.estimate, row.estimates, row.frames, row.guaranteed
        )

    def latest(self, timeline: Timeline) -> Vector:
        """The centralized estimate of the plant's present tick."""
        observer = copy.copy(timeline.observer)
        rows = [
            r for r in self._rows if self._includes(timeline, r) and timeline not in r.skipped_by
        ]
        return [self._observe(row, timeline, observer) for row in rows][-1]

    def finish(self) -> None:
        while self._rows:
            self._record(self._rows.popleft())
