"""One run of the demo: watching the plant, the daemons and the bus, and recording each tick."""

import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, Self

from ebse_can.bus.channels import Channel
from ebse_can.bus.tap import Tap
from ebse_can.core.estimation import CentralizedObserver, Vector
from ebse_can.core.protocol import Protocol
from ebse_can.demo.fleet import AgentProcess, local_bus
from ebse_can.drivers.plant import SharedPlant
from ebse_can.errors import EbseError
from ebse_can.results.recorder import Recorder, Sink
from ebse_can.watch.monitor import Monitor
from ebse_can.wire.frame import Frame
from ebse_can.wire.messages import Message
from ebse_can.wire.payloads import Data
from ebse_can.wire.schedule import unwrap

_POLL_S = 0.05
_WAIT_FOR_PEERS_S = 300
_STUCK_S = 330
_LONGEST_SOCKET_FOLDER = 80  # a Unix socket's path has at most 107 bytes


class Session:
    """A context manager, which leaves no process, socket or file behind."""

    def __init__(
        self,
        protocol: Protocol,
        ticks: int,
        seed: int,
        channel: str | None,
        sinks: Sequence[Sink] = (),
        on_frame: Callable[[Frame], None] | None = None,
        extra_arguments: Callable[[int], list[str]] = lambda rank: [],
    ) -> None:
        self._protocol, self._network = protocol, protocol.network
        self._ticks, self._seed, self._channel = ticks, seed, channel
        self._on_frame, self._extra_arguments = on_frame, extra_arguments
        self._recorder, self._central = (
            Recorder(protocol, sinks),
            CentralizedObserver(self._network),
        )
        self.monitor = Monitor(protocol)
        self.agents: list[AgentProcess] = []
        self._acted: defaultdict[int, dict[int, Vector]] = defaultdict(dict)
        self._frames: defaultdict[int, list[Message]] = defaultdict(list)
        self._next = self._estimates = self._guaranteed = 0
        self._in_range = True

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            base = None if len(tempfile.gettempdir()) < _LONGEST_SOCKET_FOLDER - 20 else "/tmp"
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory("", "ebse-can-", base)))
            self.channel = self._channel or stack.enter_context(local_bus(folder))
            self._tap = stack.enter_context(Tap(Channel(self.channel)))
            plant = SharedPlant(self._network, folder / "plant", self._seed)
            self._plant = stack.enter_context(closing(plant))
            arguments = [
                "run",
                str(Path(self._network.source).absolute()),
                f"--channel={self.channel}",
                f"--plant={folder / 'plant'}",
                f"--seed={self._seed}",
                f"--ticks={self._ticks}",
                f"--wait={_WAIT_FOR_PEERS_S}",
            ]
            for member in self._network.agents:
                own = self._extra_arguments(member.rank)
                self.agents.append(AgentProcess(member, arguments + own, folder))
                stack.callback(self.agents[-1].stop)
            self._moved = -1, time.monotonic()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    @property
    def tick(self) -> int:
        return self._plant.tick

    @property
    def true_state(self) -> dict[str, float] | None:
        if self.tick < 0:
            return None
        return self._network.by_state(self._plant.row(self.tick)[0] + self._network.operating_point)

    def step(self) -> bool:
        """Take in a moment's news. False once every daemon has ended."""
        time.sleep(_POLL_S)
        ended = [agent.has_ended() for agent in self.agents]
        self._collect()
        # A tick is complete once its frames can no longer be repaired.
        self._record(self.tick - self._protocol.schedule.timeout_ticks)
        if self.tick != self._moved[0]:
            self._moved = self.tick, time.monotonic()
        elif time.monotonic() - self._moved[1] > _STUCK_S + 30 / self._network.rate_hz:
            raise EbseError(f"The agents do not tick. Check that {self.channel} is up.")
        return not all(ended)

    def _collect(self) -> None:
        network, protocol = self._network, self._protocol
        for agent in self.agents:
            for estimate in agent.read():
                self._estimates += 1
                self._guaranteed += estimate.status.guaranteed
                if estimate.state and estimate.tick >= self._next:
                    self._acted[estimate.tick][agent.member.rank] = [
                        estimate.state[each.name] - each.operating_point for each in network.states
                    ]
        while frames := self._tap.poll(0):
            for frame in frames:
                self.monitor.add(frame)
                if self._on_frame:
                    self._on_frame(frame)
                message = None if frame.error else protocol.by_id.get(frame.id)
                if message and (payload := protocol.codec.decode(message, frame.data)):
                    tick = self.tick
                    if isinstance(payload, Data):
                        tick = min(tick, unwrap(payload.tick, protocol.tick_mask, tick))
                    self._frames[min(max(tick, self._next), self._ticks - 1)].append(message)

    def _record(self, through: int) -> None:
        network = self._network
        for tick in range(self._next, min(through + 1, self._ticks)):
            x, y, u = (part.tolist() for part in self._plant.row(tick))
            outputs = list(zip(network.outputs, y, strict=True))
            self._in_range = all(output.in_range(value) for output, value in outputs)
            central = self._central.step([output.count(value) for output, value in outputs], u)
            acted = self._acted.pop(tick, {})
            estimates = [acted.get(agent.rank) for agent in network.agents]
            self._recorder.add(x, central, estimates, self._frames.pop(tick, []))
            self._next = tick + 1

    def finish(self) -> dict[str, Any]:
        """Stop the daemons, and return the run's summary."""
        for agent in self.agents:
            agent.process.terminate()
        self._collect()
        reports = {agent.member.name: agent.stop() for agent in self.agents}
        self._collect()
        self._record(self.tick)
        ran = [report for report in reports.values() if report]
        return self._recorder.summary() | {
            "seed": self._seed,
            "guaranteed": self._guaranteed / max(self._estimates, 1),
            "in_range": self._in_range,
            "ticks_missed": sum(report["ticks_missed"] for report in ran),
            "lateness_us": {
                key: max((report["lateness_us"][key] for report in ran), default=0.0)
                for key in ("p50", "p99", "max")
            },
            "agents": reports,
        }
