"""An agent's devices on a bus with mock devices, in virtual time."""

import contextlib
import math
import threading
import tomllib
from types import SimpleNamespace

import tomlkit

from ebse_can.bus.channels import Channel
from ebse_can.bus.timetable import Timetable
from ebse_can.daemon.devices import Actuators, Sensors
from ebse_can.daemon.settings import load_settings
from ebse_can.drivers import asking, can_ports, canopen_node, signal_device, signals
from ebse_can.drivers.base import Context, DriverError
from ebse_can.drivers.enabling import Demand
from tests.devices.cia402 import eds
from tests.devices.mocks import BODY_DBC, ODRIVE_DBC
from tests.pages import blocks
from tests.support import raw_config

MILLISECOND = 10**6


def guide(folder):
    """Write the files of the guide, and return its agent files' contents by agent."""
    network, *agents = map(tomllib.loads, blocks("docs/drives.md", "toml"))
    (folder / "winder.toml").write_text(tomlkit.dumps(raw_config("winder") | network))
    (folder / "odrive-cansimple.dbc").write_text(ODRIVE_DBC)
    (folder / "body.dbc").write_text(BODY_DBC)
    (folder / "servo.eds").write_text(eds())
    return {agent["agent"]: agent for agent in agents}


class MockPort(can_ports.Port):
    """A device answers at once, unless it is unplugged."""

    problem = None

    def __init__(self, devices, clock):
        super().__init__(Channel("can0"))
        self.devices, self._clock, self.sent = devices, clock, []
        self.timetable, self.plugged, self.takes_frames = Timetable(lambda: None), True, True

    def _start(self):
        pass

    def send(self, frame):
        if not self.takes_frames:
            raise DriverError("the queue is full.")
        self.sent.append((self._clock(), frame))
        for device in self.devices if self.plugged else ():
            for answer in device.on_frame(frame, self._clock() / 1e9):
                self._deliver(answer)

    def confirm(self):
        pass

    def step(self):
        self.timetable.run_due()
        for device in self.devices:
            for frame in device.step(self._clock() / 1e9):
                if self.plugged:
                    self._deliver(frame)


class Bench(contextlib.ExitStack):
    """It samples and closes as the daemon does at 60 Hz. A thread's work is done on the spot."""

    def __init__(self, monkeypatch, folder, agent, *devices, now_ns=10**12):
        super().__init__()
        self.now_ns, self.tick = now_ns, 0
        clock = SimpleNamespace(monotonic_ns=lambda: self.now_ns, sleep=self._sleep)
        for module in (asking, canopen_node, signal_device, signals):
            monkeypatch.setattr(module, "time", clock)
        monkeypatch.setattr("ebse_can.bus.timetable.time", clock)
        monkeypatch.setattr("ebse_can.daemon.devices.time", clock)
        at_once = SimpleNamespace(
            Lock=threading.Lock, Thread=lambda target, **_: SimpleNamespace(start=target)
        )
        monkeypatch.setattr(canopen_node, "threading", at_once)
        monkeypatch.setattr("canopen.sdo.SdoClient.RESPONSE_TIMEOUT", 1e-3)
        (path := folder / "agent.toml").write_text(tomlkit.dumps(agent))
        settings, self.port = load_settings(path), MockPort(devices, clock.monotonic_ns)
        self.wait(1)  # for the devices to boot
        context = Context(
            settings.network, folder, {("port", self.port.channel.identity): self.port}
        )
        self.actuators = self.enter_context(contextlib.closing(Actuators(settings, context, {})))
        self.actuators.make_safe()
        self.sensors = Sensors(settings, context, {})

    def _sleep(self, seconds):
        self.wait(round(seconds * 1e3))

    def wait(self, milliseconds):
        for _ in range(milliseconds):
            self.now_ns += MILLISECOND
            self.port.step()

    def run(self, ticks, demand=Demand.CONTROL, command=(0.5,)):
        """Return what was applied at the last tick, or None if an actuator has failed."""
        for _ in range(ticks):
            self.sensors.prepare(self.tick, self.now_ns + 13 * MILLISECOND)
            self.wait(13)
            self.readings = self.sensors.outputs(self.tick, self.now_ns)
            self.wait(4)
            values = list(command) if demand is Demand.CONTROL else [0.0] * len(command)
            applied, self.tick = self.actuators.follow(demand, values), self.tick + 1
        return None if any(map(math.isnan, applied)) else applied
