"""What a tick costs this agent on this board. Nothing here touches a device or a bus.

All agents run in virtual time, on readings so wild that every trigger fires. This agent's part is
then played again with pauses, since after a sleep the caches are cold and the same work costs more.
"""

import random
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ebse_can.core.agent import Agent, Duty
from ebse_can.core.protocol import Protocol
from ebse_can.daemon.doctor.findings import quantile
from ebse_can.errors import EbseError
from ebse_can.network.model import Member
from ebse_can.wire.frame import Arrival

_TICKS, _LEAST_TICKS = 60, 10
_REHEARSAL_S, _REPLAY_S = 2.0, 1.0
_LONGEST_PAUSE_NS = 5_000_000
_WILDNESS = 0.2  # of a reading's range
_BACKLOG_FRAMES = 4
_TYPICAL_WORST = 0.95


@dataclass(frozen=True)
class TickCost:
    """Processor time at the tick's start and at its close, and the frames sent at its start."""

    sample_ns: int
    close_ns: int
    frames: int
    with_peers: bool


class _Wake(NamedTuple):
    now_ns: int
    arrivals: list[Arrival]
    readings: list[float]


class _Board:
    def __init__(self, protocol: Protocol, member: Member, wait_s: float) -> None:
        self.agent = Agent(protocol, member, 0, member.rank + 1, wait_s)
        self.inbox: list[Arrival] = []
        self.due_ns = 0
        read, count = protocol.network.driven_by(member)[0], len(member.outputs)
        self.outputs, self._read_inputs = read[:count], [each.safe for each in read[count:]]

    def play(self, wake: _Wake) -> tuple[Duty, list[tuple[int, bytes]]]:
        """Return what was due, and the frames that were sent."""
        agent, sent = self.agent, []

        def send(frame_id: int, data: bytes) -> bool:
            sent.append((frame_id, data))
            return True

        duty = agent.wake(wake.now_ns, wake.arrivals)
        if duty is Duty.SAMPLE:
            agent.sample(wake.readings)
        elif duty is Duty.CLOSE:
            agent.finish(agent.close() or self._read_inputs)
        agent.transmit(send)
        return duty, sent


def _rehearse(
    protocol: Protocol, members: Sequence[Member], member: Member, wait_s: float
) -> Iterator[tuple[_Wake, Duty] | None]:
    """An item for each wake-up of any agent, without end. Those of the others are None."""
    boards, rng = [_Board(protocol, each, wait_s) for each in members], random.Random(0)
    while True:
        board = min(boards, key=lambda each: each.due_ns)
        readings = [
            c.resolution
            * ((c.low + c.high) / 2 + (c.high - c.low) * _WILDNESS * rng.uniform(-1, 1))
            for c in board.outputs
        ]
        wake, board.inbox = _Wake(board.due_ns, board.inbox, readings), []
        duty, sent = board.play(wake)
        for other in boards if sent else ():
            other.inbox += [(i, data, wake.now_ns, other is board) for i, data in sent]
        board.due_ns = max(board.agent.deadline_ns, wake.now_ns + 1)
        if board.agent.backlog:
            soon_ns = wake.now_ns + _BACKLOG_FRAMES * protocol.schedule.frame_ns
            board.due_ns = min(board.due_ns, soon_ns)
        yield (wake, duty) if board.agent.member is member else None


def _script(
    protocol: Protocol, members: Sequence[Member], member: Member, wait_s: float
) -> tuple[list[_Wake], int]:
    """This agent's wake-ups, and how many ticks they cover: as many as there is time for."""
    script, ticks, end_s = [], 0, time.thread_time() + _REHEARSAL_S
    for step in _rehearse(protocol, members, member, wait_s):
        if step:
            script.append(step[0])
            ticks += step[1] is Duty.CLOSE
        if ticks == _TICKS or time.thread_time() > end_s:
            break
    return script, ticks


def measure_tick_cost(protocol: Protocol, member: Member) -> TickCost:
    """If this board is too slow to play all agents in time, the agent is played alone."""
    wait_s = 1e6  # in virtual time, and all peers answer
    script, ticks = _script(protocol, protocol.network.agents, member, wait_s)
    if not (with_peers := ticks >= _LEAST_TICKS):
        script, ticks = _script(protocol, [member], member, wait_s := 0.0)
    if not ticks:
        raise EbseError(
            f"{protocol.network.source}: this board did not finish one tick of {member.name} in "
            f"{_REHEARSAL_S:g} s. Use a faster board, or a smaller model."
        )
    board, frames, carried_ns = _Board(protocol, member, wait_s), 0, 0
    costs: dict[Duty, list[int]] = {Duty.SAMPLE: [], Duty.CLOSE: []}
    pause_s = min(_LONGEST_PAUSE_NS, protocol.schedule.period_ns / 2) / 1e9
    end_s = time.monotonic() + _REPLAY_S
    for wake in script:
        began_ns = time.thread_time_ns()
        duty, sent = board.play(wake)
        spent_ns = time.thread_time_ns() - began_ns
        if duty not in costs:  # a wake-up within a tick counts towards the next duty
            carried_ns += spent_ns if costs[Duty.SAMPLE] else 0
            continue
        costs[duty].append(carried_ns + spent_ns)
        frames, carried_ns = max(frames, len(sent) if duty is Duty.SAMPLE else 0), 0
        if len(costs[Duty.CLOSE]) >= _LEAST_TICKS and time.monotonic() > end_s:
            break
        time.sleep(pause_s)
    sample_ns, close_ns = (quantile(each, _TYPICAL_WORST) for each in costs.values())
    return TickCost(sample_ns, close_ns, frames, with_peers)
