"""The ceilings on housekeeping and on a tick's work, and that agents keep each other."""

from collections import Counter
from contextlib import contextmanager
from unittest import mock

from benchmarks.healing import busiest_second
from ebse_can.core.estimation import Recovery
from ebse_can.sim.faults import Fault

# Of one agent in one tick. `python -m benchmarks worst_tick` has what they cost.
MOST_PREDICTIONS, MOST_STEPS = 20, 3
HARMLESS_TO_CONTACT = ("load", "sensor", "spike", "stuck", "duplicate", "partition")


class BusWatch:
    """A tap that notes the housekeeping on the stretch of cable of the first and the last board."""

    def __init__(self, protocol):
        self.protocol, self.boards, self.frames = protocol, [], {0: [], -1: []}

    def __call__(self, time_ns, frame_id, _):
        if (message := self.protocol.by_id.get(frame_id)) and not message.is_data:
            for place, frames in self.frames.items():
                if self.boards[place].side == self.boards[message.sender].side:
                    frames.append((time_ns, self.protocol.cost_ns(message)))

    def check(self):
        peak = max(map(busiest_second, self.frames.values()))
        assert peak < 0.5 or not self.protocol.schedule.overbooked, f"housekeeping took {peak:.0%}"
        return peak


@contextmanager
def work_ceiling(world):
    """Counts the two costly things that a fault can multiply. Yields the most seen of each."""
    work, ticks, most = {}, {}, Counter()
    present = [Counter()]

    def counted(name, function):
        def call(*arguments):
            present[0][name] += 1
            return function(*arguments)

        return call

    def wake(board, agent):
        present[0] = spent = Counter()
        plain_wake(board, agent)
        if agent.tick != ticks.get(board) or agent.tick < 0:
            ticks[board], work[board] = agent.tick, Counter()
        for name, count in spent.items():
            work[board][name] += count
            most[name] = max(most[name], work[board][name])
        present[0] = Counter()

    rule, plain_wake = world.protocol.rule, world._wake
    with (
        mock.patch.object(rule, "predict", counted("predictions", rule.predict)),
        mock.patch.object(Recovery, "_step", counted("steps", Recovery._step)),
        mock.patch.object(world, "_wake", wake),
    ):
        yield most
    assert most["predictions"] <= MOST_PREDICTIONS and most["steps"] <= MOST_STEPS, most


class ContactWatch:
    """Fails when an agent gives up a peer though nothing has come between the two."""

    def __init__(self, world):
        faults, self.boards = world.script.faults, {b.member.name: b for b in world.boards}
        harmful = [f for f in faults if f.kind not in HARMLESS_TO_CONTACT]
        if sum(f.share for f in faults if f.kind == "load") > 0.95:  # nobody may be heard at all
            harmful = [Fault(kind="burst")]
        cuts = [f.agents for f in faults if f.kind == "partition"]
        self.sides = {
            name: [name in cut for cut in cuts]
            for name in self.boards
            if not any(f.agents is None or name in f.agents for f in harmful)
        }
        self.checked = 0

    def on_close(self, board):
        if (side := self.sides.get(board.member.name)) is None or board.agent.epochs > 1:
            return
        for reason, name in board.agent.status.faults:
            if reason == "peer_lost":
                self.checked += 1
                parted = self.sides.get(name) != side or self.boards[name].agent.epochs > 1
                assert parted, f"{board.member.name} gave up {name} at {board.agent.tick}"
