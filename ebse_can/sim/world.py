"""The simulation's event loop."""

import heapq
import math
import random
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from ebse_can.core.agent import Agent
from ebse_can.core.estimation import CentralizedObserver, Tick, Vector
from ebse_can.core.membership import State
from ebse_can.core.node import CLOSE, SAMPLE
from ebse_can.core.protocol import Protocol
from ebse_can.network.plant import Plant
from ebse_can.results.recorder import Recorder, Sink
from ebse_can.sim.board import Board
from ebse_can.sim.bus import Bus, Tap
from ebse_can.sim.faults import Fault, Script
from ebse_can.wire.messages import Message

_RESTART_NS = 2 * 10**9  # of an agent that was refused, as systemd would
_BACKLOG_FRAMES = 4


class World:
    """All agents start together. Plant time 0, which faults count from, is their tick 0.

    As in the paper, an input acts from its tick's start: the window's delay is not modelled.
    """

    def __init__(
        self,
        protocol: Protocol,
        seed: int = 0,
        script: Script | None = None,
        sinks: Sequence[Sink] = (),
        tap: Tap | None = None,
        on_settled: Callable[[Tick], None] | None = None,
    ) -> None:
        """`on_settled` is given the last agent's ticks, once they can change no more."""
        self._on_settled = on_settled
        network = protocol.network
        protocol.codec.remember()
        self.protocol, self._network, self._seed, self._tap = protocol, network, seed, tap
        self.script = script or Script()
        self._rng = random.Random(f"boards {seed}")
        self.boards = [Board(agent, self.script.clocks, self._rng) for agent in network.agents]
        self.bus = Bus(protocol, self.boards, seed, self._on_wire)
        self.recorder = Recorder(protocol, sinks)
        self.on_close: Callable[[Board], None] | None = None
        self.on_sample: Callable[[Board], None] | None = None
        self.now_ns = 0
        self.tick = -1
        self._plant, self._observer = Plant(network, seed), CentralizedObserver(network)
        self._inputs = self._plant.at_rest.copy()
        self.state: Vector = []
        self.central: Vector = []
        self._outputs: Vector = []
        self._own = [(agent.outputs, agent.inputs) for agent in network.agents]
        self._at_rest = [[network.inputs[i].safe for i in agent.inputs] for agent in network.agents]
        self._acted: list[Vector | None] = [None] * len(self.boards)
        self._on_the_wire: list[Message] = []
        self._tick_ns = 0
        self._last_tick = -1
        self._counts: Counter[str] = Counter()
        self._closes = self._guaranteed = 0
        self._events: list[tuple[int, int, Board | Callable[[], None]]] = []
        self._serial = 0
        for board in self.boards:
            self.start(board)

    def run(self, seconds: float) -> None:
        """Go on to this plant time. It can be called again with a later one."""
        self._last_tick = max(1, round(seconds * self._network.rate_hz)) - 1
        events, bus, period_ns = self._events, self.bus, self.protocol.schedule.period_ns
        while True:
            time_ns = events[0][0] if events else self._tick_ns + 2 * period_ns
            if self.tick >= 0 and time_ns - self._tick_ns > period_ns // 2:
                if self.tick >= self._last_tick:
                    if time_ns - self._tick_ns > 0.95 * period_ns:
                        bus.run(self._tick_ns + round(0.95 * period_ns))
                        return
                elif time_ns - self._tick_ns > 1.5 * period_ns:  # no agent is awake to sample it
                    self._step_plant(self._tick_ns + period_ns)
                    continue
            _, _, event = heapq.heappop(events)
            self.now_ns = time_ns
            if bus.senders:
                bus.run(time_ns)
            if not isinstance(event, Board):
                event()
            elif event.wake_ns == time_ns and event.agent:
                self._wake(event, event.agent)

    def at(self, time_ns: int, event: Board | Callable[[], None]) -> None:
        self._serial += 1
        heapq.heappush(self._events, (time_ns, self._serial, event))

    def start(self, board: Board) -> None:
        if board.agent or board.faults["crash"]:
            return
        local_ns, nonce = board.local_ns(self.now_ns), self._rng.getrandbits(16)
        on_settled = self._on_settled if board is self.boards[-1] else None
        board.agent = Agent(self.protocol, board.member, local_ns, nonce, on_settled=on_settled)
        board.agent.link_up = not (board.faults["link_down"] or board.faults["bus_off"])
        board.inbox, board.delayed = [], []
        if safe := board.agent.safe_command:
            self._apply(board, safe)
        self._wake_at(board, self.now_ns + 1)

    def kill(self, board: Board) -> None:
        """The actuators stay where they are, and the kernel goes on sending what it has."""
        if board.agent:
            self._counts += board.agent.counts
        board.agent, board.orphans = None, len(board.outgoing)

    def _wake_at(self, board: Board, time_ns: int) -> None:
        board.wake_ns = time_ns
        self._serial += 1
        heapq.heappush(self._events, (time_ns, self._serial, board))

    def _wake(self, board: Board, agent: Agent) -> None:
        if board.faults and board.faults["stall"]:
            return
        now_ns, schedule = self.now_ns, self.protocol.schedule
        local_ns = board.local_ns(now_ns)
        duty = agent.wake(local_ns, board.drain(now_ns, local_ns))
        if duty is SAMPLE:
            self._sample(board, agent)
        elif duty is CLOSE:
            self._close(board, agent)
        elif agent.state is State.LISTENING and agent.safe_command:
            self._apply(board, agent.safe_command)
        if (wake_ns := board.true_ns(agent.deadline_ns)) <= now_ns:
            wake_ns = now_ns + 1
        agent.transmit(partial(self.bus.offer, board, now_ns))
        if agent.backlog:
            wake_ns = min(wake_ns, now_ns + _BACKLOG_FRAMES * schedule.frame_ns)
        if agent.refusal:
            self.kill(board)
            self.at(now_ns + _RESTART_NS, partial(self.start, board))
        else:
            self._wake_at(board, wake_ns)

    def _sample(self, board: Board, agent: Agent) -> None:
        if self.tick < 0:
            self._step_plant(self.now_ns)
            self._schedule_faults()
        elif self.now_ns - self._tick_ns > self.protocol.schedule.period_ns // 2:
            # The plant keeps to the agents' time. One that samples late reads the old tick.
            if self.tick < self._last_tick and agent.lateness_ns < 10_000:
                self._step_plant(self.now_ns)
        board.plant_tick, outputs = self.tick, self._outputs
        values = [outputs[i] for i in self._own[board.member.rank][0]]
        agent.sample([math.nan] * len(values) if board.faults.get("sensor") else values)
        if self.on_sample:
            self.on_sample(board)

    def _close(self, board: Board, agent: Agent) -> None:
        inputs = agent.close()
        if inputs:
            self._apply(board, inputs)
        agent.finish(inputs or self._at_rest[board.member.rank])
        if board.plant_tick == self.tick:
            self._acted[board.member.rank] = agent.estimate
        self._closes += 1
        self._guaranteed += not agent.status.faults
        if self.on_close:
            self.on_close(board)

    def _apply(self, board: Board, values: Vector) -> None:
        channels = self._network.inputs
        for i, value in zip(self._own[board.member.rank][1], values, strict=True):
            self._inputs[i] = value - channels[i].operating_point

    def _step_plant(self, time_ns: int) -> None:
        if self.tick >= 0:
            self._record()
            both = self._plant.step(self.tick + 1, self.state, self._inputs).tolist()
        else:
            both = self._plant.start().tolist()
        self.tick, self._tick_ns, n = self.tick + 1, time_ns, len(self._network.states)
        self.state, self._outputs = both[:n], both[n:]
        counts: list[int | None] = [
            output.count(y) for output, y in zip(self._network.outputs, self._outputs, strict=True)
        ]
        for fault, boards in self.bus.faults:
            if fault.kind == "sensor":
                for i in (i for board in boards for i in board.member.outputs):
                    counts[i] = None
        self.central = self._observer.step(counts, self._inputs)

    def _record(self) -> None:
        self.recorder.add(self.state, self.central, self._acted, self._on_the_wire)
        self._acted, self._on_the_wire = [None] * len(self.boards), []

    def _on_wire(self, time_ns: int, frame_id: int, data: bytes) -> None:
        self._on_the_wire.append(self.protocol.by_id[frame_id])
        if self._tap:
            self._tap(time_ns, frame_id, data)

    def _schedule_faults(self) -> None:
        for number, fault in enumerate(self.script.faults):
            for time_s, begins in ((fault.from_s, True), (fault.to_s, False)):
                if time_s is not None:
                    switch = partial(self.switch, fault, begins, number)
                    self.at(self.now_ns + round(time_s * 1e9), switch)

    def switch(self, fault: Fault, begins: bool, number: int = -1) -> None:
        """Put a fault in force, or end it."""
        boards = [b for b in self.boards if fault.agents is None or b.member.name in fault.agents]
        kind, sign = fault.kind, 1 if begins else -1
        (self.bus.faults.append if begins else self.bus.faults.remove)((fault, boards))
        self.bus.hold_until(self.now_ns)
        if kind == "garbage" and begins:
            self._garbage(fault, boards)
        for board in boards:
            board.faults[kind] += sign
            if kind == "partition":
                board.side ^= {number}
            elif kind == "crash":
                (self.kill if begins else self.start)(board)
            elif kind in ("link_down", "bus_off"):
                self.bus.purge(board)
            elif kind == "drift":
                board.change_rate(self.now_ns, sign * (fault.ppm or 0.0))
            elif kind == "wall_step" and begins:
                board.step_wall_clock(fault.step_s or 0.0)
            if board.agent:
                board.agent.link_up = not (board.faults["link_down"] or board.faults["bus_off"])
                if kind in ("stall", "drift"):
                    self._wake_at(board, self.now_ns + 1)

    def _garbage(self, fault: Fault, boards: list[Board]) -> None:
        if (fault, boards) in self.bus.faults:
            self.bus.inject_garbage(self.now_ns, boards)
            pause_s = self._rng.expovariate(fault.per_second or 1.0)
            self.at(self.now_ns + round(pause_s * 1e9), partial(self._garbage, fault, boards))

    def finish(self) -> dict[str, Any]:
        """Record the last tick, and return the run's summary."""
        self._record()
        counts = sum((board.agent.counts for board in self.boards if board.agent), self._counts)
        outputs = zip(self._network.outputs, self._outputs, strict=True)
        return self.recorder.summary() | {
            "in_range": all(output.in_range(value) for output, value in outputs),
            "seed": self._seed,
            "guaranteed": self._guaranteed / max(self._closes, 1),
            "events": dict(sorted(counts.items())),
        }
