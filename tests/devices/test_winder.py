"""The guide from end to end: real daemons run the winder through two mock drives."""

import asyncio
import contextlib
import json
import signal

import pytest

from ebse_can import set_setpoints, start_control
from tests.conftest import IN_GUEST
from tests.daemons import Fleet, until
from tests.devices.cia402 import Servo
from tests.devices.mocks import ODrive
from tests.devices.rig import on_bus, slowed_guide
from tests.support import cli

SLOWED = 12 if IN_GUEST else 4
SPEED = 360 / SLOWED


@pytest.fixture(
    params=[
        pytest.param("local", marks=pytest.mark.sweep),
        pytest.param("vcan0", marks=pytest.mark.vcan),
    ]
)
def channel(request):
    return request.getfixturevalue("local_bus") if request.param == "local" else request.param


class Winder(contextlib.AsyncExitStack):
    def __init__(self, folder, channel):
        super().__init__()
        slowed_guide(folder, channel, SLOWED)
        self.folder, self.drives = folder, (ODrive(SLOWED), Servo(slowed=SLOWED))
        self.enter_context(on_bus(channel, *self.drives))
        self.fleets = {n: Fleet(folder, folder / f"{n}.toml", channel) for n in ("feed", "reel")}
        for fleet in self.fleets.values():
            self.push_async_exit(fleet)

    def __str__(self):
        return "\n".join(fleet.log(name) for name, fleet in self.fleets.items())

    async def cli(self, *arguments):
        return (await asyncio.to_thread(cli, *arguments)).stdout

    async def both_say(self, reason):
        def said():
            readers = [fleet.readers[name] for name, fleet in self.fleets.items()]
            return all(r.says(reason) and r.last.status.trusted for r in readers)

        await until(said, self.__str__)

    async def start_and_turn(self):
        await asyncio.to_thread(start_control, self.folder / "reel.sock")
        await asyncio.to_thread(set_setpoints, self.folder / "feed.sock", {"speed": SPEED})

        def geared():
            feed, reel = (drive.motor.speed for drive in self.drives)
            return abs(feed - 360) < 20 and abs(reel - 720) < 40

        await until(geared, self.__str__)

    async def stays_stopped(self):
        await self.both_say("stopped_by_fault")
        before = [drive.enablings for drive in self.drives]
        reader = self.fleets["feed"].readers["feed"]
        tick = reader.last.tick
        await until(lambda: reader.last.tick > tick + 20, self.__str__)
        assert [drive.enablings for drive in self.drives] == before
        assert not any(drive.enabled or drive.motor.torque_nm for drive in self.drives)


async def test_both_motors_stop_and_stay_stopped_until_a_start(folder, channel):
    async with Winder(folder, channel) as winder:
        odrive, servo = winder.drives
        for name, fleet in winder.fleets.items():
            await fleet.start(name)
        await winder.both_say("not_started")
        assert not odrive.enablings and not servo.enablings

        for name, drive, other in (("reel", servo, odrive), ("feed", odrive, servo)):
            await winder.start_and_turn()
            await winder.fleets[name].stop(name, signal.SIGKILL)
            await winder.cli("safe", folder / f"{name}.toml")
            await until(lambda d=drive, o=other: not d.enabled and not o.enabled, winder.__str__)
            await winder.fleets[name].start(name)
            await winder.stays_stopped()

        for drive, words in ((odrive, "MOTOR_FAILED"), (servo, "Code 0x2310, Current")):
            await winder.start_and_turn()
            drive.trip()
            await winder.stays_stopped()
            assert words in str(winder)
        await winder.start_and_turn()


@pytest.mark.sweep
async def test_safe_disables_a_drive_from_the_record_alone(folder, local_bus):
    async with Winder(folder, local_bus) as winder:
        for name, fleet in winder.fleets.items():
            await fleet.start(name)
        await winder.both_say("not_started")
        await asyncio.to_thread(start_control, folder / "reel.sock")
        await until(lambda: all(drive.enabled for drive in winder.drives), winder.__str__)
        for name, fleet in winder.fleets.items():
            await fleet.stop(name, signal.SIGKILL)
        for file in ("servo.eds", "odrive-cansimple.dbc", "winder.toml"):
            (folder / file).unlink()
        await asyncio.gather(*(winder.cli("safe", folder / f"{n}.toml") for n in winder.fleets))
        odrive, servo = winder.drives
        assert (odrive.state, odrive.error, servo.values[0x6041, 0]) == (odrive.IDLE, 0, 0x40)


def test_doctor_reports_each_device_and_each_collision(folder, local_bus):
    slowed_guide(folder, local_bus, SLOWED)

    def findings(name, status):
        found = json.loads(cli("doctor", folder / f"{name}.toml", "--json", status=status).stdout)
        return {each["check"]: each for each in found["findings"]}

    with on_bus(local_bus, odrive := ODrive()):
        assert "Axis_State is IDLE" in findings("feed", 0)["device torque1"]["text"]
        path = folder / "winder.toml"
        path.write_text(path.read_text().replace("extended_ids = true", ""))
        found = findings("reel", 1)
        assert "node 2 has the ID 0x182, and the network has 0x100" in found["IDs"]["text"]
        assert found["device node 2"]["text"] == "it is silent"
    assert odrive._fed_s is None  # nothing was sent to it
