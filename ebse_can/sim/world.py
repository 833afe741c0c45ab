"""The simulation's event loop."""

import heapq
import random
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from ebse_can.core.agent import Agent
from ebse_can.core.estimation import Tick, Vector
from ebse_can.core.membership import State
from ebse_can.core.node import CLOSE, SAMPLE
from ebse_can.core.protocol import Protocol
from ebse_can.firmware.agent import MAILBOXES, FirmwareAgent
from ebse_can.firmware.compiled import Compiled
from ebse_can.network.plant import Plant
from ebse_can.results.recorder import Recorder, Sink
from ebse_can.results.statuses import StatusTally
from ebse_can.sim.board import Board
from ebse_can.sim.bus import Bus, Tap
from ebse_can.sim.faults import Fault, Script
from ebse_can.sim.operator import Operator
from ebse_can.sim.reference import Reference, Row, Timeline
from ebse_can.sim.sensors import SensorFaults

_RESTART_NS = 2 * 10**9  # of an agent that was refused, as systemd would
_BACKLOG_FRAMES = 4


class World:
    """All agents start together. Plant time 0, which faults count from, is their tick 0.

    Unless another `plant` is given, inputs act on a continuous one from the tick's close.
    `on_settled` is given the ticks of the last agent in Python, once they can change no more.
    `firmware` has the network's followers, compiled.
    """

    _row: Row

    def __init__(
        self,
        protocol: Protocol,
        seed: int = 0,
        script: Script | None = None,
        sinks: Sequence[Sink] = (),
        tap: Tap | None = None,
        on_settled: Callable[[Tick], None] | None = None,
        plant: Plant | None = None,
        firmware: Mapping[int, Compiled] = {},
    ) -> None:
        network = protocol.network
        protocol.codec.remember()
        self.protocol, self._network, self._seed, self._tap = protocol, network, seed, tap
        self.script, self._on_settled = script or Script(), on_settled
        self._rng = random.Random(f"boards {seed}")
        self.boards = [Board(agent, self.script.clocks, self._rng) for agent in network.agents]
        self._firmware = firmware
        self._recorded = [board for board in self.boards if board.member.rank not in firmware][-1]
        self.bus = Bus(protocol, self.boards, seed, self._on_wire)
        self.recorder = Recorder(protocol, sinks)
        self.on_close: Callable[[Board], None] | None = None
        self.on_sample: Callable[[Board], None] | None = None
        self.now_ns = 0
        self.tick = -1
        self._plant = plant or Plant(network, seed, protocol.schedule.window_ns / 1e9)
        self._reference = Reference(network, self.recorder)
        self._sensor_faults, self._statuses = SensorFaults(network, seed), StatusTally()
        self._inputs = self._plant.at_rest.copy()
        self._outputs = [agent.outputs for agent in network.agents]
        self._driven, read = zip(*map(network.split_inputs, network.agents), strict=True)
        self._at_rest = [[network.inputs[i].safe for i in places] for places in read]
        self._timelines: dict[Board, Timeline] = {}
        self._operator = Operator(network)
        self._before_start = self._row = Row(-1, [], [], self._inputs.copy(), [], [])
        self._tick_ns = 0
        self._last_tick = -1
        self._counts: Counter[str] = Counter()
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

    @property
    def state(self) -> Vector:
        return self._row.state

    @property
    def central(self) -> Vector:
        return self._reference.latest(next(iter(self._timelines.values())))

    def at(self, time_ns: int, event: Board | Callable[[], None]) -> None:
        self._serial += 1
        heapq.heappush(self._events, (time_ns, self._serial, event))

    def start(self, board: Board) -> None:
        if board.agent or board.faults["crash"]:
            return
        local_ns, nonce = board.local_ns(self.now_ns), self._rng.getrandbits(16)
        if compiled := self._firmware.get(board.member.rank):
            node = FirmwareAgent(compiled, self.protocol, board.member, local_ns, nonce)
            board.agent, board.queue_frames = node.as_agent(), MAILBOXES
            self.bus.purge(board)  # a chip's reset empties its mailboxes
        else:
            on_settled = self._on_settled if board is self._recorded else None
            board.agent = Agent(self.protocol, board.member, local_ns, nonce, on_settled=on_settled)
        board.agent.link_up = not board.offline
        board.inbox, board.delayed, board.epochs = [], [], 0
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
        now_ns = self.now_ns
        local_ns = board.local_ns(now_ns)
        duty = agent.wake(local_ns, board.drain(now_ns, local_ns))
        if duty is SAMPLE:
            self._sample(board, agent)
        elif duty is CLOSE:
            self._close(board, agent)
        else:
            self._between_ticks(board, agent)
        if (wake_ns := board.timer_ns(agent.deadline_ns)) <= now_ns:
            wake_ns = now_ns + 1
        agent.transmit(partial(self.bus.offer, board, now_ns))
        if agent.backlog:
            frames = 1 if board.queue_frames == MAILBOXES else _BACKLOG_FRAMES
            wake_ns = min(wake_ns, now_ns + frames * self.protocol.schedule.frame_ns)
        if agent.refusal:
            self.kill(board)
            self.at(now_ns + _RESTART_NS, partial(self.start, board))
        else:
            self._wake_at(board, wake_ns)

    def _between_ticks(self, board: Board, agent: Agent) -> None:
        if agent.state is State.LISTENING:
            self._apply(board, agent.safe_command)
        elif agent.epochs != board.epochs:
            board.epochs, master = agent.epochs, agent.diagnostics().master
            theirs = None if master is None else self._timelines.get(self.boards[master])
            if theirs is None or master == board.member.rank:
                theirs = self._reference.new_timeline(list(self._timelines.values()))
            self._timelines[board] = theirs

    def _row_of(self, board: Board, agent: Agent) -> Row | None:
        """The plant keeps to the agents' time. One whose clock is behind reads its own tick."""
        timeline = self._timelines[board]
        if timeline.offset is None:
            late = self.now_ns - self._tick_ns > self.protocol.schedule.period_ns // 2
            due = self.tick < 0 or (late and self.tick < self._last_tick)
            timeline.offset = self.tick + due - agent.tick
        wanted = agent.tick + timeline.offset
        if wanted < self.tick and self._all_are_behind(timeline):
            self._reference.slip(timeline, range(wanted, self.tick))
            wanted = self.tick
        while self.tick < wanted and self.tick < self._last_tick:
            self._step_plant(self.now_ns - agent.lateness_ns * (self.tick >= 0))
        return self._row if wanted == self.tick else self._reference.row(wanted)

    def _all_are_behind(self, timeline: Timeline) -> bool:
        """As when an agent with a late clock is left as the master, and the others join it."""
        agents = [b.agent for b, t in self._timelines.items() if t is timeline and b.agent]
        stalled = any(board.faults["stall"] for board in self.boards)
        return not stalled and max(a.tick for a in agents) + (timeline.offset or 0) < self.tick

    def _sample(self, board: Board, agent: Agent) -> None:
        row, own = self._row_of(board, agent), self._outputs[board.member.rank]
        outputs = (row or self._row).outputs
        values = [outputs[i] for i in own]
        if board.faults:
            self._sensor_faults.apply(values, board, agent.tick, self.bus.faults)
        agent.sample(values)
        if row:
            self._reference.on_sample(row, self._timelines[board], own, agent.sampled)
        board.row = row
        if self._operator.pending:
            self._operator.attend(agent, self.tick)
        if self.on_sample:
            self.on_sample(board)

    def _close(self, board: Board, agent: Agent) -> None:
        inputs, member = agent.close(), board.member
        if inputs:
            self._apply(board, inputs)
        agent.finish(inputs + self._at_rest[member.rank])
        if board.row:
            timeline, sure = self._timelines[board], agent.status.guaranteed
            self._reference.on_close(board.row, timeline, member, agent.estimate, sure)
        self._statuses.add(agent.status)
        if self.on_close:
            self.on_close(board)

    def _apply(self, board: Board, values: Vector) -> None:
        channels = self._network.inputs
        for i, value in zip(self._driven[board.member.rank], values, strict=False):
            self._inputs[i] = value - channels[i].operating_point

    def _step_plant(self, time_ns: int) -> None:
        row, inputs, n = self._row, self._inputs.copy(), len(self._network.states)
        if self.tick < 0:
            both = self._plant.start().tolist()
            self._schedule_faults()
        else:
            both = self._plant.step(self.tick + 1, row.state, inputs, row.inputs_before).tolist()
        self.tick, self._tick_ns = self.tick + 1, time_ns
        self._row = self._reference.open(self.tick, both[:n], both[n:], inputs)
        if row is self._before_start:
            self._row.frames = row.frames

    def _on_wire(self, time_ns: int, frame_id: int, data: bytes) -> None:
        if message := self.protocol.by_id.get(frame_id):
            self._row.frames.append(message)
            self.recorder.snapshots.add(message, data)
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
        if kind in ("garbage", "load") and begins:
            self._at_random_times(fault, boards)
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
            elif kind == "slew":
                board.change_slew(self.now_ns, sign * (fault.ppm or 0.0))
            elif kind == "wall_step" and begins:
                board.step_wall_clock(fault.step_s or 0.0)
            if board.agent:
                board.agent.link_up = not board.offline
                if kind in ("stall", "drift", "slew"):
                    self._wake_at(board, self.now_ns + 1)

    def _at_random_times(self, fault: Fault, boards: list[Board]) -> None:
        if (fault, boards) not in self.bus.faults:
            return
        if fault.kind == "garbage":
            self.bus.inject_garbage(self.now_ns, boards)
            per_second = fault.per_second or 1.0
        else:
            per_second = (fault.share or 1.0) * 1e9 / self.bus.offer_foreign(self.now_ns)
        pause_ns = round(self._rng.expovariate(per_second) * 1e9)
        self.at(self.now_ns + pause_ns, partial(self._at_random_times, fault, boards))

    def finish(self) -> dict[str, Any]:
        """Record the last ticks, and return the run's summary."""
        self._reference.finish()
        counts = sum((board.agent.counts for board in self.boards if board.agent), self._counts)
        outputs = zip(self._network.outputs, self._row.outputs, strict=True)
        summary = self.recorder.summary()
        if foreign_ns := self.bus.foreign_ns:
            summary["traffic"]["other_load"] = foreign_ns / 1e9 / summary["seconds"]
        return summary | {
            "in_range": all(output.in_range(value) for output, value in outputs),
            "seed": self._seed,
            **self._statuses.summary(),
            "events": dict(sorted(counts.items())),
        }
