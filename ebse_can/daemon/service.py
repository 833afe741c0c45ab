"""Starting and stopping one agent on the running event loop."""

import asyncio
import logging
import math
import secrets
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import AsyncExitStack, closing
from dataclasses import dataclass
from typing import Any

from ebse_can.bus.links import link_channel, open_link
from ebse_can.bus.unix import listening_socket
from ebse_can.client.estimates import Estimate, encode, status_json
from ebse_can.client.setpoints import SUFFIX
from ebse_can.core.agent import Agent
from ebse_can.core.delivery import MOST_IN_KERNEL
from ebse_can.core.estimation import Tick, state_bounds
from ebse_can.core.protocol import Protocol
from ebse_can.daemon.collisions import COLLISION_CURE, id_collisions
from ebse_can.daemon.devices import Actuators, Sensors
from ebse_can.daemon.estimates import Estimates
from ebse_can.daemon.publisher import Publisher
from ebse_can.daemon.setter import change_setpoints, give_order, serving_setpoints
from ebse_can.daemon.settings import Settings
from ebse_can.daemon.supervision import Supervision
from ebse_can.daemon.ticker import Ticker
from ebse_can.daemon.timer import raw_ns
from ebse_can.drivers.base import Actuator, Context, Sensor
from ebse_can.errors import EbseError, missing_extra
from ebse_can.results.innovations import InnovationWatch
from ebse_can.wire.messages import Order

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Hosting:
    """What only `ebse-can run`, which owns its process, asks of the daemon."""

    notify: bool = False
    ticks: float = math.inf
    on_ready: Callable[[], None] | None = None
    on_settled: Callable[[Tick], None] | None = None


class Service:
    """One run of one agent. Actuators are safe before the first tick and after the last."""

    def __init__(
        self,
        settings: Settings,
        hosting: Hosting,
        sensors: Mapping[str, Sensor],
        actuators: Mapping[str, Actuator],
    ) -> None:
        self._settings, self._hosting = settings, hosting
        self._given = sensors, actuators
        self._protocol = Protocol(settings.network)
        self._protocol.require_fit()
        self._ended: asyncio.Future[None] | None = None
        self._stopped = False
        self._publisher: Publisher | None = None
        self._ticker: Ticker | None = None
        self.subscribers: list[Callable[[Estimate], None]] = []

    def stop(self) -> None:
        self._stopped = True
        if self._ended and not self._ended.done():
            self._ended.set_result(None)

    async def set(self, values: Mapping[str, float]) -> int:
        return (await change_setpoints(self._running("change a set-point"), values)).tick

    async def order(self, order: Order) -> int:
        return await give_order(self._running("start or stop control"), order)

    def _running(self, wish: str) -> Ticker:
        if self._ticker is None or self._ended is None or self._ended.done():
            raise EbseError(f"The agent does not run, so it cannot {wish}. Run it first.")
        return self._ticker

    async def run(self) -> dict[str, Any]:
        """Return a summary of the run."""
        loop = asyncio.get_running_loop()
        self._ended = loop.create_future()
        if self._stopped:
            self.stop()
        async with AsyncExitStack() as stack:
            self._ticker = ticker = await self._start(loop, stack, self._ended)
            started_s, started_cpu_s = time.monotonic(), time.process_time()
            await self._ended
            share = (time.process_time() - started_cpu_s) / (time.monotonic() - started_s)
        agent, dropped = ticker.agent, ticker.sensors.frames_dropped()
        counts = agent.counts + Counter(device_frames_dropped=sum(dropped.values()))
        return {
            "agent": agent.member.name,
            "ticks": ticker.lateness.count,
            "ticks_missed": agent.counts["ticks_missed"],
            "lateness_us": ticker.lateness.summary_us(),
            "sample_to_write_us": ticker.latency.summary_us() if ticker.latency.count else None,
            "cpu_share": share,
            "frames_sent": sum(agent.diagnostics().frames_sent.values()),
            "events": dict(sorted(counts.items())),
            "status": status_json(agent.status),
        }

    async def _start(
        self, loop: asyncio.AbstractEventLoop, stack: AsyncExitStack, ended: asyncio.Future[None]
    ) -> Ticker:
        settings, protocol, hosting = self._settings, self._protocol, self._hosting
        file, network = settings.file, settings.network
        # First what a second copy of this agent would trip over, before it touches an actuator.
        if file.socket:
            server = stack.enter_context(listening_socket(settings.folder / file.socket))
            self._publisher = stack.enter_context(closing(Publisher(server)))
            loop.add_reader(server, self._publisher.accept)
            stack.callback(loop.remove_reader, server)
        context = stack.enter_context(closing(Context(network, settings.folder)))
        channel = link_channel(settings.channel, file.interface, network.file.bus)
        adapter = context.adapter(channel) if channel.is_adapter else None
        if adapter and network.file.bus.fd:
            adapter.use_fd()
        actuators = stack.enter_context(closing(Actuators(settings, context, self._given[1])))
        actuators.make_safe()
        sensors = stack.enter_context(closing(Sensors(settings, context, self._given[0])))
        for collision in id_collisions(context, channel, protocol):
            _log.warning("%s. %s", collision, COLLISION_CURE)
        link = open_link(settings.channel, file.interface, network.file.bus, protocol.ids, adapter)
        stack.enter_context(closing(link))

        watch = InnovationWatch(protocol) if file.metrics_port else None
        agent = self._make_agent(self._settled_to(hosting.on_settled, watch))
        supervision = stack.enter_context(closing(Supervision(agent, link, hosting.notify)))
        bound = state_bounds(network)
        devices, estimates = (sensors, actuators), Estimates(agent, bound)
        ticker = Ticker(agent, link, devices, supervision, estimates, ended, hosting.ticks - 1)
        ticker.wanted, ticker.publish = self._is_read, self._publish
        stack.enter_context(closing(ticker.timer))
        if file.metrics_port and watch:
            with missing_extra("metrics"):
                from ebse_can.daemon.metrics import Subject, serve_metrics  # noqa: PLC0415
            watch.prepare()
            subject = Subject(agent, link, ticker.lateness, ticker.latency, watch, bound, sensors)
            metrics = serve_metrics(file.metrics_address, file.metrics_port, subject, ticker.idle)
            stack.enter_context(closing(await metrics))
        if file.socket and protocol.rule.setpoints.messages:
            path = settings.folder / (file.socket + SUFFIX)
            await stack.enter_async_context(serving_setpoints(path, file.setpoint_group, ticker))
        if hosting.on_ready:
            hosting.on_ready()
        stack.callback(lambda: ticker.leave(actuators.make_safe()))
        loop.add_reader(ticker.timer.descriptor, ticker.wake)
        stack.callback(loop.remove_reader, ticker.timer.descriptor)
        ticker.timer.arm(time.monotonic_ns())
        supervision.notify("READY=1")
        return ticker

    def _make_agent(self, on_settled: Callable[[Tick], None] | None) -> Agent:
        """An agent that the network takes for firmware is compiled, and runs as that."""
        protocol, member, nonce = self._protocol, self._settings.member, secrets.randbits(16)
        if member.rank not in protocol.network.followers:
            return Agent(protocol, member, raw_ns(), nonce, self._settings.file.wait_s, on_settled)
        from ebse_can.firmware.agent import FirmwareAgent  # noqa: PLC0415
        from ebse_can.firmware.compiled import compile_followers  # noqa: PLC0415

        compiled = compile_followers(protocol, only=member.rank)[member.rank]
        return FirmwareAgent(compiled, protocol, member, raw_ns(), nonce, MOST_IN_KERNEL).as_agent()

    @staticmethod
    def _settled_to(
        write: Callable[[Tick], None] | None, watch: InnovationWatch | None
    ) -> Callable[[Tick], None] | None:
        if not (write and watch):
            return watch.add if watch else write

        def both(tick: Tick) -> None:
            write(tick)
            watch.add(tick)

        return both

    def _is_read(self) -> object:
        return self.subscribers or (self._publisher and self._publisher.readers)

    def _publish(self, estimate: Estimate) -> None:
        if self._publisher and self._publisher.readers:
            self._publisher.publish(encode(estimate))
        for subscriber in self.subscribers:
            subscriber(estimate)
