"""One run of the demo: watching the plant, the daemons and the bus, and recording each tick."""

import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, redirect_stdout
from pathlib import Path
from typing import Any, Self

from ebse_can.bus.channels import Channel
from ebse_can.bus.tap import Tap
from ebse_can.client.setpoints import set_setpoints, start_control, stop_control
from ebse_can.core.protocol import Protocol
from ebse_can.demo.fleet import AgentProcess, BoardState, local_bus
from ebse_can.demo.ledger import Ledger
from ebse_can.demo.orders import Orders
from ebse_can.demo.push import Push
from ebse_can.demo.recent import Recent
from ebse_can.demo.rig import Rig
from ebse_can.demo.setpoints import SetpointChanges
from ebse_can.drivers.plant import SharedPlant
from ebse_can.errors import EbseError
from ebse_can.network.end_stops import Posture
from ebse_can.results.recorder import Sink
from ebse_can.watch.monitor import Monitor
from ebse_can.wire.frame import Frame
from ebse_can.wire.messages import Order
from ebse_can.wire.payloads import Data
from ebse_can.wire.schedule import unwrap

_POLL_S = 0.05
_WAIT_FOR_PEERS_S = 300
_STUCK_S = 330
_LONGEST_SOCKET_FOLDER = 80  # a Unix socket's path has at most 107 bytes


class Session:
    """A context manager, which leaves no process, socket or file behind.

    `plant_model` names a user's own plant, as `module:object`.
    """

    def __init__(
        self,
        protocol: Protocol,
        ticks: int,
        seed: int,
        channel: str | None,
        sinks: Sequence[Sink] = (),
        on_frame: Callable[[Frame], None] | None = None,
        extra_arguments: Callable[[int], list[str]] = lambda rank: [],
        plant_model: str | None = None,
    ) -> None:
        self._protocol, self._network = protocol, protocol.network
        self._ticks, self._seed, self._channel = ticks, seed, channel
        self._on_frame, self._extra_arguments = on_frame, extra_arguments
        self._plant_model = plant_model
        self._ledger = Ledger(protocol, sinks)
        self.monitor, self.recent = Monitor(protocol), Recent(protocol, ticks)
        self.setpoints = SetpointChanges(
            self._network, lambda rank, values: set_setpoints(self.agents[rank].socket_path, values)
        )
        self.orders = Orders(self._network, self._give_order)
        self.agents: list[AgentProcess] = []

    def _give_order(self, order: Order) -> int:
        running = [agent for agent in self.agents if agent.state is BoardState.RUNNING]
        running = [a for a in running if a.member.rank not in self._network.followers]
        give = start_control if order is Order.START else stop_control
        return give((running or self.agents)[0].socket_path)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            base = None if len(tempfile.gettempdir()) < _LONGEST_SOCKET_FOLDER - 20 else "/tmp"
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory("", "ebse-can-", base)))
            with redirect_stdout(sys.stderr):  # it tries the user's plant, which may print
                plant = SharedPlant(self._network, folder / "plant", self._seed, self._plant_model)
            self._plant = stack.enter_context(closing(plant))
            plant.allow_pushes()
            self.rig = Rig(self._protocol, plant)
            self.monitor.innovations.prepare()  # in mid-run, we would fall behind the estimates
            self.channel = self._channel or stack.enter_context(self._local_bus(folder))
            self._tap = stack.enter_context(Tap(Channel(self.channel)))
            stack.enter_context(closing(self.setpoints))  # after the daemons, which ends its waits
            stack.enter_context(closing(self.orders))
            arguments = [
                "run",
                str(Path(self._network.source).absolute()),
                f"--channel={self.channel}",
                f"--plant={folder / 'plant'}",
                f"--seed={self._seed}",
                f"--ticks={self._ticks}",
                f"--wait={_WAIT_FOR_PEERS_S}",
                *([f"--plant-model={self._plant_model}"] if self._plant_model else []),
                "--firmware",
                *(self._network.agents[rank].name for rank in sorted(self._network.followers)),
            ]
            for member in self._network.agents:
                own = self._extra_arguments(member.rank)
                self.agents.append(AgentProcess(member, arguments + own, folder))
                stack.callback(self.agents[-1].stop)
            self._moved = -1, time.monotonic()
            self._stack = stack.pop_all()
        return self

    def _local_bus(self, folder: Path) -> AbstractContextManager[str]:
        """An overbooked network lives by arbitration, so its frames must take their time."""
        bus = self._network.file.bus
        return (
            local_bus(folder, bus.bitrate, bus.data_bitrate) if bus.overbook else local_bus(folder)
        )

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    @property
    def tick(self) -> int:
        return self._plant.tick

    @property
    def at_last_tick(self) -> bool:
        """The daemons leave one by one then, and each sees the others go."""
        return self.tick >= self._ticks - 1

    def step(self) -> bool:
        """Take in a moment's news. False once the run is over."""
        time.sleep(_POLL_S)
        ended = [agent.has_ended() for agent in self.agents]
        self._collect()
        self.setpoints.advance(self.tick)
        self.orders.advance(self.tick)
        # A tick is complete once its frames can no longer be repaired.
        self._record(self.tick - self._protocol.schedule.timeout_ticks)
        if self.tick != self._moved[0]:
            self._moved = self.tick, time.monotonic()
        elif time.monotonic() - self._moved[1] > _STUCK_S + 30 / self._network.rate_hz:
            raise EbseError(f"The agents do not tick. Check that {self.channel} is up.")
        # A board that restarts as the others reach the last tick would wait for them in vain.
        states = {agent.state for agent in self.agents}
        return not (all(ended) or (BoardState.ENDED in states and BoardState.RUNNING not in states))

    def attend_rig(self) -> None:
        running = [each.latest for each in self.agents if each.state is BoardState.RUNNING]
        self.rig.attend([estimate.status for estimate in running if estimate])
        self.recent.posture = self.rig.posture

    def push(self, push: Push) -> None:
        self._plant.push(push.per_tick, push.ticks)
        self.recent.add_push(range(self.tick + 1, self.tick + 1 + push.ticks))

    def _collect(self) -> None:
        protocol = self._protocol
        for agent in self.agents:
            for estimate in agent.read():
                self._ledger.add_estimate(agent.member, estimate)
                self.recent.add_estimate(estimate)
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
                    self._ledger.add_frame(min(tick, self._ticks - 1), message, frame.data)
                    self.recent.add_frame(tick, message)
        for tick in range(self.recent.tick + 1, self.tick + 1):
            x, y, _ = self._plant.row(tick)
            self.recent.add_plant(tick, x, y)

    def _record(self, through: int) -> None:
        for tick in range(self._ledger.next_tick, min(through + 1, self._ticks)):
            self._ledger.close_tick(*(part.tolist() for part in self._plant.row(tick)))

    def finish(self) -> dict[str, Any]:
        """Stop the daemons, and return the run's summary."""
        for agent in self.agents:
            agent.process.terminate()
        self._collect()
        reports = {agent.member.name: agent.stop() for agent in self.agents}
        self._collect()
        self._record(self.tick)
        ran = [report for report in reports.values() if report]
        summary = self._ledger.summary()
        return summary | {
            "in_range": summary["in_range"] and self.rig.posture is not Posture.FALLEN,
            "held_s": self.rig.held_ticks / self._network.rate_hz,
            "seed": self._seed,
            "misfit_sensors": self.monitor.innovations.summary(),
            "ticks_missed": sum(report["ticks_missed"] for report in ran),
            "lateness_us": {
                key: max((report["lateness_us"][key] for report in ran), default=0.0)
                for key in ("p50", "p99", "max")
            },
            "agents": reports,
        }
