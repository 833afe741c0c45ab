"""What a tick costs this agent on this board. Nothing here touches a device or a bus.

The agent runs in virtual time, on readings so wild that every trigger fires, and among made-up
peers that fill the bus. Then come the faults that cost most: half the peers leave, the others'
frames come late, and the agent itself stalls. It pauses after each wake-up, since after a sleep the
caches are cold and the same work costs more.
"""

import random
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle, islice

from ebse_can.core.agent import Agent, Duty
from ebse_can.core.delivery import SEQUENCE_MASK
from ebse_can.core.protocol import Protocol
from ebse_can.doctor.findings import quantile
from ebse_can.network.model import Member
from ebse_can.wire.frame import Arrival
from ebse_can.wire.messages import HEARTBEAT_TICK_BITS, Health, Kind, Message, Phase
from ebse_can.wire.payloads import Data, Heartbeat

_LEAVING_TICK, _LATE_TICKS, _STALLED_TICKS, _LAST_TICK = 24, range(36, 44), range(50, 70), 80
_LATENESS_TICKS = 20
_PLAYS = 2  # a tick's cost is the least of them, as something else may have disturbed one
_LONGEST_PAUSE_NS = 4_000_000
_WILDNESS = 0.2  # of a reading's range
_TYPICAL_WORST = 0.95


@dataclass(frozen=True)
class TickCost:
    """Processor time at the start and at the close of a busy tick, and the frames sent at its
    start. `worst_ns` is for the whole of the dearest tick during a fault.
    """

    sample_ns: int
    close_ns: int
    frames: int
    worst_ns: int


class _Peers:
    """The frames of all the other agents: valid ones, with no meaning."""

    def __init__(self, protocol: Protocol, member: Member) -> None:
        self._protocol, schedule = protocol, protocol.schedule
        self._ranks = [agent.rank for agent in protocol.network.agents if agent is not member]
        self._data = cycle([m for m in protocol.worst_case if m.sender != member.rank])
        count = sum(m.sender != member.rank for m in protocol.worst_case)
        self._frames_a_tick = min(count, schedule.period_ns // schedule.frame_ns)
        self._next_seq: Counter[int] = Counter()
        self._gone: set[int] = set()

    def frames(self, tick: int) -> Iterator[tuple[int, bytes]]:
        protocol, period = self._protocol, self._protocol.schedule.heartbeat_ticks
        for place, rank in enumerate(self._ranks):
            leaves = place % 2 == 0 and tick == _LEAVING_TICK + place // 8
            due = tick < 0 or (tick - place * period // len(self._ranks)) % period == 0
            if rank not in self._gone and (leaves or due):
                yield self._heartbeat(rank, tick, Phase.LEAVING if leaves else Phase.RUNNING)
            self._gone |= {rank} if leaves else set()
        stamped = tick - _LATENESS_TICKS * (tick in _LATE_TICKS)
        for message in islice(self._data, self._frames_a_tick if tick >= 0 else 0):
            if message.sender not in self._gone and message.kind is not Kind.SETPOINT:
                seq = self._next_seq[message.sender]
                self._next_seq[message.sender] = (seq + 1) & SEQUENCE_MASK
                data = Data(seq, stamped & protocol.tick_mask, _zeros(message))
                yield message.id, protocol.codec.encode(message, data)

    def _heartbeat(self, rank: int, tick: int, phase: Phase) -> tuple[int, bytes]:
        protocol, low = self._protocol, tick % (1 << HEARTBEAT_TICK_BITS)
        message, fingerprint = (
            protocol.housekeeping[Kind.HEARTBEAT][rank],
            protocol.short_fingerprint,
        )
        heartbeat = Heartbeat(self._next_seq[rank], low, phase, fingerprint, 0, Health.REPAIRING)
        return message.id, protocol.codec.encode(message, heartbeat)


def _zeros(message: Message) -> tuple[int, ...]:
    """Or as near to 0 as each field goes."""
    fields = message.body + (message.pages[0] if message.pages else ())
    return tuple(min(max(0, field.low), field.high or 0) for field in fields)


class _Play:
    """Processor time by tick and duty."""

    def __init__(self, protocol: Protocol, member: Member) -> None:
        self.agent = Agent(protocol, member, 0, 1, wait_s=0.0)
        self.costs: Counter[tuple[int, Duty]] = Counter()
        self.frames = 0
        self._peers, self._rng = _Peers(protocol, member), random.Random(0)
        read, count = protocol.network.driven_by(member)[0], len(member.outputs)
        self._outputs, self._read_inputs = read[:count], [each.safe for each in read[count:]]
        self._inbox: list[Arrival] = []

    def run(self) -> None:
        agent, schedule = self.agent, self.agent.protocol.schedule
        while not agent.epochs:
            self._wake(agent.deadline_ns, -1)
        self._hear(-1)
        while agent.tick < 0 and agent.deadline_ns < agent.local_ns(0):
            self._wake(agent.deadline_ns, -1)
        for tick in range(_LAST_TICK):
            start_ns = agent.local_ns(schedule.start_ns(tick)) + 1
            for now_ns in (
                () if tick in _STALLED_TICKS else (start_ns, start_ns + schedule.window_ns)
            ):
                self._wake(now_ns, tick)
                time.sleep(min(_LONGEST_PAUSE_NS, schedule.period_ns / 2) / 1e9)
                if now_ns == start_ns:
                    self._hear(tick)
            if tick in _STALLED_TICKS:
                self._hear(tick)

    def _hear(self, tick: int) -> None:
        stamp_ns = self.agent.local_ns(self.agent.protocol.schedule.start_ns(tick)) + 2
        self._inbox += [(*frame, stamp_ns, False) for frame in self._peers.frames(tick)]

    def _wake(self, now_ns: int, tick: int) -> None:
        agent, arrivals, self._inbox = self.agent, self._inbox, []
        readings = [
            c.resolution * (c.low + (c.high - c.low) * (0.5 + _WILDNESS * self._rng.uniform(-1, 1)))
            for c in self._outputs
        ]

        def send(frame_id: int, data: bytes) -> bool:
            self._inbox.append((frame_id, data, now_ns, True))
            return True

        began_ns = time.thread_time_ns()
        duty = agent.wake(now_ns, arrivals)
        if duty is Duty.SAMPLE:
            agent.sample(readings)
        elif duty is Duty.CLOSE:
            agent.finish(agent.close() + self._read_inputs)
        agent.transmit(send)
        self.costs[tick, duty] += time.thread_time_ns() - began_ns
        if duty is Duty.SAMPLE and tick < _LEAVING_TICK:
            self.frames = max(self.frames, len(self._inbox))


def measure_tick_cost(protocol: Protocol, member: Member) -> TickCost:
    plays = [_Play(protocol, member) for _ in range(_PLAYS)]
    for play in plays:
        play.run()

    def cost_ns(tick: int, *duties: Duty) -> int:
        return min(sum(play.costs[tick, duty] for duty in duties) for play in plays)

    sample_ns, close_ns = (
        quantile([cost_ns(tick, duty) for tick in range(_LEAVING_TICK)], _TYPICAL_WORST)
        for duty in (Duty.SAMPLE, Duty.CLOSE)
    )
    worst_ns = max(cost_ns(tick, *Duty) for tick in range(_LAST_TICK))
    return TickCost(sample_ns, close_ns, plays[0].frames, worst_ns)
