"""python-can's own slcan driver on a pseudo-terminal, and adapters that hang or fail."""

import contextlib
import os
import threading
import tty
from pathlib import Path

import can
import pytest
from can.interfaces.virtual import VirtualBus

from ebse_can.bus.channels import Channel, LinkError
from ebse_can.bus.links import MISSING, UP, adapter, open_link
from ebse_can.bus.tap import Tap
from ebse_can.drivers.base import Context, DriverError
from ebse_can.drivers.registry import make_actuator, make_source
from ebse_can.network.schema import BusTable
from tests.daemons import until
from tests.devices.mocks import ODRIVE_DBC
from tests.support import network
from tests.watch.test_watch import DBC

IDS = range(0x100, 0x200)
GARBAGE = [
    b"t12\r",
    b"t123\r",
    b"t1234AAB\r",
    b"t1234AABB\r",
    b"t1232At1241BB\r",
    b"\a",
    b"tXYZ1\r",
]


class Dongle:
    """The far end of a serial adapter, under a name that stays, as udev would give it."""

    def __init__(self, folder):
        self.path = folder / "ttyCAN"
        self.plug()

    def plug(self):
        self._end, port = os.openpty()
        tty.setraw(port)
        os.set_blocking(self._end, False)
        self.device, self._written = os.ttyname(port), b""
        self.path.symlink_to(self.device)
        os.close(port)

    def unplug(self):
        self.path.unlink()
        os.close(self._end)

    def say(self, line):
        os.write(self._end, line)

    def written(self):
        with contextlib.suppress(OSError):
            self._written += os.read(self._end, 4096)
        return self._written


@pytest.fixture
def dongle(folder, monkeypatch):
    real = can.Bus
    monkeypatch.setattr(can, "Bus", lambda *a, **k: real(*a, sleep_after_open=0, **k))
    yield (made := Dongle(folder))
    if made.path.is_symlink():
        made.unplug()


def open_ports(device):
    names = []
    for descriptor in Path("/proc/self/fd").iterdir():
        with contextlib.suppress(OSError):
            names.append(os.readlink(descriptor).removesuffix(" (deleted)"))
    return names.count(device)


def state(link):
    link.drain()
    return link.state


async def test_garbled_lines_are_skipped_and_counted(dongle):
    link = open_link(str(dongle.path), "slcan", BusTable(), IDS)
    dongle.say(b"".join(GARBAGE) + b"t7001FF\rt1232CAFE\r")
    assert [each[:2] for each in await until(link.drain, "a frame")] == [(0x123, b"\xca\xfe")]
    assert link.counts["frames_garbled"] == 6
    dongle.say(b"t1\xff\xfe\r")
    await until(lambda: link.counts["frames_garbled"] == 7, "a line that is not text")
    dongle.say(b"t1240\r")
    assert (await until(link.drain, "the next frame"))[0][0] == 0x124
    assert not link.counts["link_faults"]
    link.close()


async def test_an_unplugged_adapter_is_let_go_and_found_again(dongle):
    link = open_link(str(dongle.path), "slcan", BusTable(), IDS)
    dongle.unplug()
    await until(lambda: state(link) == MISSING, "it is missed")
    assert not link.send(0x123, b"a")
    await until(lambda: not open_ports(dongle.device), "its port is closed")
    dongle.plug()
    await until(lambda: state(link) == UP, "it is back")
    assert link.send(0x123, b"b")
    link.close()  # the last frame still leaves
    await until(lambda: b"t123162\r" in dongle.written(), "the frame")
    assert b"t123161" not in dongle.written()
    assert link.counts["link_faults"] == 1


async def test_an_actuators_adapter_is_reopened_off_the_tick(dongle, folder):
    (folder / "x.dbc").write_text(DBC)
    table = {"driver": "can", "interface": "slcan", "channel": "./ttyCAN", "dbc": "x.dbc"}
    dongle.unplug()
    with contextlib.closing(Context(network("tclab"), folder)) as context:
        actuator, _ = make_actuator(table | {"signal": "Heat.Temp"}, context, "heater1", "a.toml")
        with pytest.raises(DriverError, match="cannot send"):
            actuator.write(1)
        dongle.plug()
        await until(lambda: b"O\r" in dongle.written(), "it is opened, with no write")


async def test_a_link_and_all_sensors_on_one_port_get_every_frame(dongle, folder):
    (folder / "x.dbc").write_text(ODRIVE_DBC)
    table = {"driver": "can", "interface": "slcan", "channel": "./ttyCAN", "dbc": "x.dbc"}
    with contextlib.closing(Context(network("tclab"), folder)) as context:
        adapter, heard = context.adapter(Channel(dongle.device, "slcan")), []
        for signal in ("Axis_State", "Pos_Estimate"):
            source, _ = make_source(table | {"signal": signal}, context, signal, "a.toml")
            source.hear = lambda *_, signal=signal: heard.append(signal)
        link = open_link(dongle.device, "slcan", BusTable(), IDS, adapter)
        dongle.say(
            b"t00180000000001000000\rt00980000000000000000\rt1230\r" * 50
            + b"t00180000000001000000\r"
        )
        await until(lambda: len(heard) == 101, lambda: len(heard))
        assert heard.count("Pos_Estimate") == len(link.drain()) == 50


def test_a_watcher_outlives_garbage_and_unplugging(dongle):
    with Tap(Channel(str(dongle.path), "slcan")) as tap:
        dongle.say(b"".join(GARBAGE) + b"t1232CAFE\r")
        assert [frame.id for frame in tap.poll(60)] == [0x123]
        dongle.unplug()
        assert tap.poll(0.01) == []
        assert not tap.up


async def test_the_tick_never_calls_the_adapter(monkeypatch):
    """Not to send, and not to close or reopen one that fails only when it is sent to."""
    calls, hang = [], threading.Event()

    def note(what):
        calls.append((what, threading.current_thread()))

    class Stuck(VirtualBus):
        def __init__(self, *arguments, **options):
            note("open")
            super().__init__("stuck")

        def send(self, msg, timeout=None):
            note("send")
            hang.wait()
            raise RuntimeError("the vendor's own error")

        def shutdown(self):
            note("close")
            super().shutdown()

    monkeypatch.setattr(can, "Bus", Stuck)
    monkeypatch.setattr(adapter, "_FAILING_S", 0)
    link = open_link("stuck", "virtual", BusTable(), IDS)
    assert sum(link.send(0x123, b"") for _ in range(50)) in (10, 11)
    hang.set()
    await until(lambda: [what for what, _ in calls].count("open") > 1, "it is reopened")
    assert link.drain() == []  # no echo, so the core sends them again
    link.close()
    assert {what for what, _ in calls[1:]} == {"send", "close", "open"}
    assert threading.current_thread() not in [thread for _, thread in calls[1:]]


@pytest.mark.parametrize(("error", "cure"), [(NameError, "Install"), (KeyError, "Check")])
def test_any_failure_to_open_has_a_cure(monkeypatch, error, cure):
    def fail(*arguments, **options):
        raise error("canGetNumberOfChannels")

    monkeypatch.setattr(can, "Bus", fail)
    with pytest.raises(LinkError, match=f"Cannot open kvaser channel 0: .*{cure}"):
        Channel("0", "kvaser").open()
