"""Real daemons on SocketCAN."""

import asyncio
import json
import re
import sys

import can
import numpy as np
import pytest
import tomlkit

from ebse_can.bus.channels import Channel, LinkError
from ebse_can.bus.links import open_link
from ebse_can.drivers.base import Context
from ebse_can.drivers.registry import make_actuator
from ebse_can.errors import EbseError
from ebse_can.logs import read_log
from ebse_can.network.schema import BusTable
from tests.daemons import BUDGET, Fleet, sh, until, zones_file
from tests.support import SHARED, cli, needs_shared, network, raw_config, read_table
from tests.watch.test_watch import DBC

pytestmark = pytest.mark.vcan
FD = {
    "bitrate": 500_000,
    "fd": True,
    "data_bitrate": 2e6,
    "extended_ids": True,
    "first_id": 0x1F000,
}


@pytest.mark.parametrize("tables", [{}, {"trigger": BUDGET, "bus": FD}], ids=["paper", "budget-fd"])
async def test_candump_and_cantools_show_every_frame(folder, tables):
    network, dbc, log = zones_file(folder, **tables), folder / "zones.dbc", folder / "bus.log"
    cli("dbc", network, "--out", dbc)
    with log.open("w") as stream:
        candump = await asyncio.create_subprocess_exec("candump", "-L", "vcan0", stdout=stream)
    async with Fleet(folder, network, "vcan0", "--plant", folder / "p", "--wait", 200) as fleet:
        for name in ("left", "right", "display"):
            await fleet.start(name, "--ticks", 40)
        await fleet.agreement()
        sent = [(await fleet.wait(name))[1]["frames_sent"] for name in list(fleet.processes)]
    candump.terminate()
    await candump.wait()

    shown = await sh(f"cat {log} | {sys.executable} -m cantools decode --single-line {dbc}")
    lines = shown.splitlines()
    assert len(lines) == sum(sent)
    assert all(re.search(r":: (left|right|display)_\w+\(.+\)$", line) for line in lines)
    heaters = [float(each) for each in re.findall(r"heater1: ([\d.]+) %", shown)]
    assert heaters[-1] == 0  # the safe value, told on stopping
    zones = [float(each) for each in re.findall(r"_state\(.*zone1: ([\d.]+) degC", shown)]
    assert zones
    assert all(28 < each < 40 for each in zones)
    assert all(frame.fd == frame.extended == ("bus" in tables) for frame in read_log(log))


@pytest.mark.guest
@pytest.mark.parametrize("tables", [{}, {"trigger": BUDGET}], ids=["paper", "budget"])
async def test_two_daemons_across_two_controllers(folder, tables):
    agents = tomlkit.parse(zones_file(folder).read_text()).unwrap()["agents"][:2]
    network = zones_file(folder, agents=agents, **tables)
    async with Fleet(folder, network, "can0", "--plant", folder / "p") as fleet:
        await fleet.start("left")
        await fleet.start("right", "--channel", "can1")
        assert 28 < (await fleet.agreement()).state["zone2"] < 40


def test_an_actuator_of_another_dbc_sees_its_echoes(folder):
    (folder / "x.dbc").write_text(DBC)
    context = Context(network("tclab"), folder)
    table = {"driver": "can", "channel": "vcan0", "dbc": "x.dbc", "signal": "Heat.Temp"}
    actuator, _ = make_actuator(table, context, "heater1", "a.toml")
    with can.Bus("vcan0", "socketcan", ignore_config=True) as bus:
        for value in range(8):
            assert actuator.write(value) == bus.recv(60).data[0] / 2 == value
    context.close()


def test_a_missing_link_is_never_bound_to(monkeypatch):
    """For root, that would run modprobe within the tick."""
    monkeypatch.setattr(can, "Bus", lambda *_, **__: pytest.fail("it was opened"))
    with pytest.raises(LinkError, match="no CAN link can"):
        Channel("can").open()


def test_a_missing_link_is_named_with_the_cure(folder):
    done = cli("run", zones_file(folder), "--agent=display", "--channel=can7", status=1)
    assert "no CAN link can7" in done.stderr
    assert "vcan0" in done.stderr
    assert "ip link add can7" in done.stderr


@pytest.mark.guest
def test_fd_on_a_classic_link_is_refused():
    with pytest.raises(EbseError, match="not set up for CAN FD"):
        open_link("can0", None, BusTable(fd=True), range(0x100, 0x200))


async def test_a_link_knows_its_own_frames_and_ignores_all_but_its_block():
    ours, theirs = (open_link("vcan0", None, BusTable(), range(0x123, 0x223)) for _ in range(2))
    for frame_id in (0x122, 0x123, 0x222, 0x223):
        assert theirs.send(frame_id, b"t")
    await sh("cansend vcan0 00000150#01; cansend vcan0 150#R")
    assert ours.send(0x150, b"o")
    seen = []
    await until(lambda: seen.extend(ours.drain()) or len(seen) >= 3, "three frames")
    assert [(i, data, own) for i, data, _, own in seen] == [
        (0x123, b"t", False),
        (0x222, b"t", False),
        (0x150, b"o", True),
    ]
    ours.close()
    theirs.close()


async def test_error_frames_and_overflow_are_not_taken_for_data():
    link = open_link("vcan0", None, BusTable(first_id=0), range(0x100))
    await sh("cansend vcan0 20000040#0000000000000000")  # bus-off, which looks like ID 0x40
    assert link.drain() == []
    assert link.state == "bus-off"
    await sh("cansend vcan0 20000100#0000000000000000")
    assert link.drain() == []
    assert link.state == "up"
    await sh("cangen vcan0 -g 0 -I 10 -n 6000 -p 10")
    while link.drain():
        pass
    await sh("cansend vcan0 010#00")
    assert len(link.drain()) == 1
    assert link.counts["receive_overflows"] > 0
    link.close()


@pytest.mark.guest
def test_the_doctor_reads_a_controllers_settings_and_sends_nothing(folder):
    zones_file(folder, bus={"bitrate": 125_000})
    (path := folder / "a.toml").write_text('network = "zones.toml"\nagent = "display"\n')
    with can.Bus("can0", "socketcan", ignore_config=True) as witness:
        findings = json.loads(cli("doctor", path, "--json", status=1).stdout)["findings"]
        assert witness.recv(0) is None
    failed = [each for each in findings if (each["check"], each["verdict"]) == ("link", "failed")]
    assert "Set BitRate=125000" in failed[0]["cure"]


def test_demo_on_vcan_and_its_replay(folder):
    network, log = zones_file(folder), folder / "bus.log"
    done = cli("demo", network, "--seconds=8", "--channel=vcan0", "--json", "--log", log)
    summary = json.loads(done.stdout)
    assert summary["ticks"] == 40
    assert json.loads(cli("replay", network, log, "--json").stdout)["runs"][0][0] == 0
    assert summary["rms_from_central"]["zone1"] < summary["bound"]["zone1"]


@pytest.mark.guest
@needs_shared
async def test_daemons_read_a_car_on_one_link_and_estimate_its_speed_on_another(folder):
    await sh("ip link add car0 up type vcan")
    data, raw = SHARED / "data/rav4", raw_config("rav4")
    front, rear, imu, _ = raw["agents"]
    front["sensors"] += rear["sensors"]
    raw |= {"rate_hz": 5, "protocol": {"window_s": 0.08}, "agents": [front, imu]}
    raw["observer"]["kalman"]["Q"] = [1e-2, 1e-1, 2e-4, 2e-6]
    (folder / "net.toml").write_text(tomlkit.dumps(raw))
    wheels = {f"wheel_{w}": f"WHEEL_SPEED_{w.upper()}" for w in ("fl", "fr", "rl", "rr")}
    inertial = {"accel_x": "KINEMATICS.ACCEL_X", "gyro_z": "KINEMATICS.YAW_RATE"}
    car = {"driver": "can", "channel": "car0", "dbc": str(data / "toyota_2017.dbc"), "max_age_s": 2}
    fleets = []
    for name, signals in (("front_axle", wheels), ("imu", inertial)):
        sensors = {key: car | {"signal": signal} for key, signal in signals.items()}
        path = folder / f"{name}.toml"
        path.write_text(tomlkit.dumps({"network": "net.toml", "agent": name, "sensors": sensors}))
        fleets.append(Fleet(folder, path, "vcan0", "--wait", 200))
    async with fleets[0] as axle, fleets[1] as inertia:
        await axle.start("front_axle")
        await inertia.start("imu")
        reader = inertia.readers["imu"]
        await until(lambda: reader.says("sensor_failed", "front_axle"), "no car yet")
        await sh(f"head -n 8700 {data / 'drive.log'} | canplayer car0=can0")  # half a minute
        estimates = [each for each in reader.estimates.values() if each.status.trusted]
        await until(lambda: reader.says("sensor_failed", "front_axle"), "the car gone quiet")
    truth = read_table(SHARED / "expected/rav4.csv")["speed"][:1800]
    speeds = np.array([each.state["speed"] for each in estimates])
    assert len(speeds) > 100
    assert speeds[-1] == pytest.approx(truth[-1], abs=0.5)
    assert speeds.max() == pytest.approx(truth.max(), abs=0.5)
