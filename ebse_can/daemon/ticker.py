"""The tick: waking the core, and doing its I/O."""

import asyncio
import time
from collections.abc import Callable

from ebse_can.bus.links import UP, Link
from ebse_can.client.estimates import Estimate
from ebse_can.core.agent import Agent
from ebse_can.core.estimation import Vector
from ebse_can.core.membership import Fault, Reason, Status
from ebse_can.core.node import CLOSE, SAMPLE
from ebse_can.core.timesync import BoardClocks
from ebse_can.daemon.devices import Actuators, Sensors
from ebse_can.daemon.estimates import Estimates
from ebse_can.daemon.lateness import Lateness
from ebse_can.daemon.supervision import Supervision
from ebse_can.daemon.timer import Timer, raw_ns
from ebse_can.drivers.enabling import Demand
from ebse_can.errors import EbseError

_LONGEST_SLEEP_NS = 500_000_000  # a slow network still feeds the watchdog and drains its socket
_BACKLOG_FRAMES = 4


class Ticker:
    """`wake` is the timer's callback. `ended` resolves after `last_tick`, or with an error."""

    def __init__(
        self,
        agent: Agent,
        link: Link,
        devices: tuple[Sensors, Actuators],
        supervision: Supervision,
        estimates: Estimates,
        ended: asyncio.Future[None],
        last_tick: float,
    ) -> None:
        self.agent, self._link, self._supervision = agent, link, supervision
        self.sensors, self._actuators = devices
        self._ended, self._last_tick = ended, last_tick
        self._schedule = agent.protocol.schedule
        self._estimates = estimates
        self.timer, self.lateness = Timer(), Lateness()
        self.latency = Lateness()  # from a sample to the end of the actuators' writes
        self.wanted: Callable[[], object] = bool  # whether anyone reads the estimates
        self.publish: Callable[[Estimate], None] | None = None
        self.idlers: list[asyncio.Future[None]] = []
        self._driving = False
        self._clocks = BoardClocks(raw_ns(), time.monotonic_ns(), time.time_ns())
        self._sampled_ns = 0

    def wake(self) -> None:
        try:
            self._wake()
        except Exception as error:  # the loop would log it and go on, with the actuators live
            self._end(error)

    def _wake(self) -> None:
        """The agent goes by the raw clock. Drivers and the timer go by the monotonic one."""
        agent, link, clocks = self.agent, self._link, self._clocks
        woke_ns = raw_ns()
        frames = link.drain()
        arrivals = clocks.read(frames, raw_ns(), now_ns := time.monotonic_ns(), time.time_ns())
        agent.link_up = link.state == UP
        duty = agent.wake(woke_ns, arrivals)
        if duty is SAMPLE:
            self._sampled_ns = now_ns
            agent.sample(self.sensors.outputs(agent.tick, now_ns))
            agent.transmit(link.send)
            self.lateness.add(agent.lateness_ns)
            if agent.missed and self.wanted():
                self._publish_missed()
        else:
            if duty is CLOSE:
                self._close(now_ns)
            else:
                self._between_ticks()
            if self.sensors.prepares:
                self._prepare()
            if now_ns >= self._supervision.due_ns:
                self._supervision.pulse(now_ns)
            if self.idlers:
                self._release_idlers()
        if refusal := agent.refusal:
            self._end(EbseError(refusal))
        elif agent.tick - (duty is SAMPLE) >= self._last_tick:  # closed, or missed
            self._end(None)
        if (deadline_ns := clocks.monotonic_ns(agent.deadline_ns)) - now_ns > _LONGEST_SLEEP_NS:
            deadline_ns = now_ns + _LONGEST_SLEEP_NS
        if agent.backlog:
            soon_ns = time.monotonic_ns() + _BACKLOG_FRAMES * self._schedule.frame_ns
            deadline_ns = min(deadline_ns, soon_ns)
        self.timer.arm(deadline_ns)

    def _prepare(self) -> None:
        agent, tick = self.agent, max(self.agent.tick + 1, 0)
        due_ns = agent.local_ns(self._schedule.start_ns(tick)) if tick else agent.deadline_ns
        self.sensors.prepare(tick, self._clocks.monotonic_ns(due_ns))

    def _write(self, command: Vector) -> Vector:
        agent, actuators = self.agent, self._actuators
        if not actuators.has_devices:
            return actuators.write(command)
        safe = Demand.STOPPED if agent.status.stopped else Demand.SAFE
        return actuators.follow(safe if agent.is_safe else Demand.CONTROL, command)

    def _close(self, now_ns: int) -> None:
        agent = self.agent
        applied: Vector = []
        if command := agent.close():
            applied, self._driving = self._write(command), True
            self.latency.add(time.monotonic_ns() - self._sampled_ns)
        if self.sensors.has_inputs:
            applied += self.sensors.inputs(agent.tick, now_ns)
        agent.finish(applied)
        agent.transmit(self._link.send)
        if self.wanted():
            self._publish(agent.tick, agent.status)

    def _between_ticks(self) -> None:
        agent = self.agent
        if self._driving and agent.estimate is None:
            self._driving = False  # we have left the network's time
            self._write(agent.safe_command)
        agent.transmit(self._link.send)

    def _publish_missed(self) -> None:
        agent = self.agent
        status = Status((Fault(Reason.TICK_MISSED, agent.member.name), *agent.status.faults))
        for number in agent.missed[-self._schedule.probe_ticks :]:
            self._publish(number, status)

    def _publish(self, tick: int, status: Status) -> None:
        assert self.publish is not None
        start_ns = self._clocks.monotonic_ns(self.agent.local_ns(self._schedule.start_ns(tick)))
        self.publish(self._estimates.of(tick, self.agent.recall(tick), status, start_ns))

    def _release_idlers(self) -> None:
        for idler in self.idlers:
            if not idler.done():
                idler.set_result(None)
        self.idlers.clear()

    async def idle(self) -> None:
        """Return at the start of the longest pause: just after a close."""
        self.idlers.append(idler := asyncio.get_running_loop().create_future())
        await idler

    def _end(self, error: Exception | None) -> None:
        if not self._ended.done():
            self._ended.set_exception(error) if error else self._ended.set_result(None)

    def leave(self, applied: Vector) -> None:
        for idler in self.idlers:
            if not idler.done():
                idler.set_exception(EbseError("The agent has stopped."))
        self.agent.leave(applied)
        self.agent.transmit(self._link.send)
