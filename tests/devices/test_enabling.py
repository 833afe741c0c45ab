"""Enabling, watching and disabling drives, with the guide's own agent files."""

import copy
import math
import random
from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ebse_can.drivers.enabling import Demand
from ebse_can.errors import InputError
from tests.devices import cia402
from tests.devices.bench import MILLISECOND, Bench, guide
from tests.devices.cia402 import Servo
from tests.devices.mocks import Body, ODrive
from tests.support import SHARED

CONTROL, SAFE, STOPPED = Demand
DRIVES = {"feed": ODrive, "reel": Servo}
HALF = [pytest.approx(0.5)]


@pytest.fixture
def bench(monkeypatch, tmp_path):
    agents, made = guide(tmp_path), []

    def make(name, *devices, now_ns=10**12, sensor=None, **keys):
        agent = copy.deepcopy(agents[name])
        next(iter(agent["actuators"].values())).update(keys)
        next(iter(agent["sensors"].values())).update(sensor or {})
        for table in agent["actuators"].values():
            for key in [key for key, value in table.items() if value is None]:
                del table[key]
        made.append(Bench(monkeypatch, tmp_path, agent, *devices, now_ns=now_ns))
        return made[-1]

    yield make
    for each in made:
        each.close()


@pytest.fixture(params=DRIVES)
def running(request, bench):
    rig = bench(request.param, drive := DRIVES[request.param]())
    assert rig.run(30, STOPPED) == [0] and not drive.enabled
    assert rig.run(1) == [0]  # what the others are told is true while it is being enabled
    assert rig.run(15) == HALF and drive.enabled
    return rig, drive


def test_a_drive_follows_start_and_stop(running):
    rig, drive = running
    rig.run(45)
    assert drive.motor.torque_nm == pytest.approx(0.5)
    assert rig.readings[0] == pytest.approx(
        drive.motor.angle_deg % 360, abs=0.017 * drive.motor.speed
    )
    assert drive.motor.angle_deg > 360
    assert rig.run(2, STOPPED) == [0] and not drive.enabled
    assert rig.run(15) == HALF and drive.enablings == 2
    assert rig.run(2, SAFE) == [0] and not drive.enabled
    assert rig.run(15) == HALF and drive.enablings == 3
    rig.actuators.make_safe()
    assert not drive.enabled


def test_a_drive_that_trips_stays_off_until_a_start(running, said):
    rig, drive = running
    drive.trip()
    assert rig.run(8) is None
    words = "Axis_Error is MOTOR_FAILED (64); Axis_State is IDLE (1), and not CLOSED_LOOP_CONTROL"
    assert (
        words if isinstance(drive, ODrive) else "FAULT (statusword 0x0008). Emergency: Code 0x2310"
    ) in said()
    for demand in (CONTROL, SAFE, CONTROL):
        assert rig.run(200, demand) is None and drive.enablings == 1
    assert rig.run(2, STOPPED) == [0] and not drive.enabled
    assert rig.run(15) == HALF and drive.enablings == 2


def test_a_drive_that_goes_silent_has_failed_and_its_return_enables_nothing(running):
    rig, drive = running
    rig.port.plugged = False
    assert rig.run(35) is None and math.isnan(rig.readings[0])
    assert rig.run(30, STOPPED) is None  # so a start is refused
    rig.port.plugged = True
    assert rig.run(90, STOPPED) == [0] and drive.enablings == 1 and not drive.enabled
    assert rig.run(15) == HALF


@pytest.mark.parametrize("ticks", [1, 60])
def test_a_trip_just_before_a_safe_spell_is_not_cleared(running, ticks):
    rig, drive = running
    drive.trip()
    rig.run(ticks, SAFE)
    assert rig.run(200) is None and drive.enablings == 1
    assert rig.run(2, STOPPED) == [0] and rig.run(15) == HALF


def test_nor_is_a_silence_during_one(running):
    rig, drive = running
    rig.port.plugged = False
    rig.run(120, SAFE)
    rig.port.plugged = True
    rig.run(90, SAFE)
    assert rig.run(30) is None and drive.enablings == 1


def test_a_servo_that_hears_but_is_not_heard_is_disabled(bench, monkeypatch):
    rig = bench("reel", servo := Servo())
    rig.run(30, STOPPED)
    rig.run(15)
    for name in ("on_frame", "step"):
        monkeypatch.setattr(servo, name, partial(lambda f, *a: f(*a)[:0], getattr(servo, name)))
    assert rig.run(30) is None and not servo.enabled


def test_on_stop_is_sent_again_to_a_drive_that_has_missed_it(bench):
    rig = bench("feed", drive := ODrive())
    rig.run(15)
    rig.port.plugged = False
    rig.run(2, STOPPED)
    rig.port.plugged = True
    assert rig.run(10, STOPPED) == [0] and drive.enabled
    assert rig.run(40, STOPPED) == [0] and not drive.enabled and not drive.error


def test_a_frozen_daemon_feeds_no_watchdog(running):
    rig, drive = running
    rig.wait(400)
    assert not drive.enabled and drive.motor.torque_nm == 0
    assert rig.run(100) is None and drive.enablings == 1


@pytest.mark.parametrize("name", DRIVES)
def test_a_new_process_disables_a_drive_that_it_finds_running(bench, name):
    first = bench(name, drive := DRIVES[name]())
    first.run(30, STOPPED)
    first.run(15)
    assert drive.enabled
    bench(name, drive, now_ns=first.now_ns)
    assert not drive.enabled


@pytest.mark.parametrize("name", DRIVES)
def test_no_order_of_events_enables_a_tripped_drive_unasked(bench, name):
    @given(st.integers(0, 10**6))
    def check(seed):
        rig, rng = bench(name, drive := DRIVES[name]()), random.Random(seed)
        rig.run(15, STOPPED)
        allowed = math.inf
        for _ in range(12):
            demand = rng.choice([CONTROL, CONTROL, SAFE, STOPPED])
            applied = rig.run(rng.choice([1, 3, 14]), demand)
            allowed = math.inf if demand is STOPPED else allowed
            assert drive.enablings <= allowed
            if applied == HALF and rng.random() < 0.5:
                drive.trip()
                allowed = drive.enablings
                assert rig.run(8) is None

    check()


def test_a_drive_that_never_gets_ready_says_why(bench, said):
    rig = bench("feed", drive := ODrive(), on_start=[{"message": "Axis0_Clear_Errors"}])
    assert rig.run(110) == [0] and rig.run(20) is None and not drive.enabled
    assert "not ready after 2" in said() and "Axis_State is IDLE (1)" in said()


def test_without_on_start_it_is_only_watched(bench):
    rig = bench("feed", drive := ODrive(), on_start=None, on_stop=None)
    assert rig.run(20) is None
    for _ in range(2):
        drive.state, drive.error = drive.CLOSED_LOOP, 0
        assert rig.run(10) == HALF
        drive.trip()
        assert rig.run(10) is None


def test_on_stop_is_tried_until_it_is_out(bench):
    rig = bench("feed", drive := ODrive())
    rig.run(15)
    rig.port.takes_frames = False
    rig.run(5, STOPPED)
    assert drive.enabled
    rig.port.takes_frames = True
    rig.run(8, STOPPED)
    assert not drive.enabled and not drive.error


def test_messages_go_in_order_and_questions_come_just_before_the_tick(bench):
    rig = bench("feed", ODrive())
    rig.port.sent.clear()
    rig.run(400)
    assert [f.arbitration_id for _, f in rig.port.sent if f.arbitration_id not in (9, 14)] == [
        24,
        11,
        7,
    ]
    asked = [at for at, frame in rig.port.sent if frame.is_remote_frame and frame.dlc == 8]
    sampled_ns = rig.now_ns - 4 * MILLISECOND
    assert len(asked) == 400 and MILLISECOND <= sampled_ns - asked[-1] <= 6 * MILLISECOND


def test_a_restarted_servo_is_set_up_anew_and_stays_off(bench, said):
    rig = bench("reel", servo := Servo(), setup={"Max torque": 1500})
    rig.run(30, STOPPED)
    rig.run(15)
    servo.boot()
    assert rig.run(100) is None and "node 2: it restarted" in said()
    assert servo.operational and servo.values[0x6072, 0] == 1500 and not servo.enabled
    assert not math.isnan(rig.readings[0])


def test_a_fault_is_reset_only_when_somebody_asks(bench):
    rig = bench("reel", servo := Servo())
    rig.run(30, SAFE)
    rig.run(15)
    rig.run(5, SAFE)
    servo.trip()
    assert rig.run(140) is None and servo.values[cia402.STATUS] == cia402.FAULT


def test_a_servo_that_is_quick_stopped_is_not_walked_back(bench):
    rig = bench("reel", servo := Servo())
    rig.run(30, STOPPED)
    rig.run(15)
    servo.values[cia402.STATUS] = cia402.QUICK_STOP
    assert rig.run(60) is None and servo.enablings == 1


def test_velocity_mode_and_a_plain_object(bench):
    rig = bench("reel", servo := Servo(), mode="velocity", scale=1000)
    rig.run(30, STOPPED)
    assert rig.run(15) == HALF and servo.enabled
    assert (servo.values[cia402.MODE], servo.values[cia402.VELOCITY]) == (9, 500)
    rig = bench(
        "reel", servo := Servo(), mode=None, object="0x60FE:1", scale=10, sensor={"object": 0x6064}
    )
    rig.run(30, SAFE)
    assert rig.run(3) == HALF and servo.values[cia402.OUTPUTS] == 5 and not servo.enabled
    assert rig.run(1, command=[-3]) == [0]


BODY = {
    "dbc": "body.dbc",
    "signal": "TORQUE_L",
    "scale": 100,
    "ready_when": None,
    "on_start": [{"message": "TORQUE_CMD", "signals": {"ENABLE": 1}}],
    "on_stop": [{"message": "TORQUE_CMD", "signals": {"ENABLE": 0}}],
}
PROTECTED = {"counter": "COUNTER", "checksum": {"signal": "CHECKSUM", "kind": "comma_body"}}


def test_a_device_that_checks_its_frames_takes_them_all(bench, said):
    rig = bench("feed", body := Body(), **BODY, **PROTECTED)
    rig.run(40)
    assert (body.torques, body.enabled, body.ignored) == ((50, 0), True, 0)
    assert "looks like" not in said()
    bench("feed", body, **BODY, **PROTECTED)  # with a count that does not follow on
    assert (body.torques, body.enabled, body.ignored) == ((0, 0), False, 1)


def test_an_unused_counter_and_checksum_are_named_once(bench, said):
    bench("feed", body := Body(), **BODY).run(5)
    assert body.torques == (0, 0)
    assert (
        said().count('counter = "COUNTER"') == said().count('checksum = { signal = "CHECKSUM"') == 1
    )


@pytest.mark.parametrize(
    ("name", "keys", "expected"),
    [
        ("feed", {"on_stop": [{"message": "Axis0_Clear_Error"}]}, r"on_stop\[0\].*Did you mean"),
        (
            "feed",
            {"on_start": [{"message": "Axis0_Clear_Errors", "signals": {"x": 1}}]},
            "no signal 'x'",
        ),
        ("feed", {"ready_when": {"Axis_State": "CLOSED_LOOP"}}, "mean 'CLOSED_LOOP_CONTROL'"),
        ("feed", {"ready_when": {"Axis_State": 256}}, "ready_when: Axis_State cannot be 256"),
        ("feed", {"ready_when": {"Axis_State": {"a": 1}}}, "Give a number, or one of"),
        ("feed", {"counter": "Count"}, "counter: Axis0_Set_Input_Torque has no signal"),
        ("feed", {"source_address": 3}, "does not mark"),
        ("reel", {"object": 0x6071}, "give either object"),
        ("reel", {"mode": None, "object": "Statusword"}, "can only be read"),
        ("reel", {"mode": None, "object": "Target torq"}, "Did you mean 'Target torque'"),
        ("reel", {"setup": {"0x6072": -1}}, "setup: Max torque cannot be -1"),
        ("reel", {"setup": {"Statusword": 1}}, "setup: Statusword can only be read"),
        ("reel", {"heartbeat_id": 2}, "heartbeat_id: that is the device's own"),
        ("feed", BODY | {"counter": "TORQUE_L"}, "signal: TORQUE_L is the counter"),
        ("feed", BODY | PROTECTED | {"counter": "CHECKSUM"}, "counter: CHECKSUM is the checksum"),
        ("reel", {"eds": "body.dbc"}, "body.dbc: not a valid EDS file"),
        ("reel", {"heartbeat_s": 0.01}, "under a tick"),
    ],
)
def test_a_wrong_key_is_named(bench, name, keys, expected):
    with pytest.raises(InputError, match=f"agent.toml: actuators.torque.*{expected}"):
        bench(name, **keys)


@pytest.mark.skipif(not (SHARED / "data/odrive").exists(), reason="../shared has no ODrive DBC")
def test_the_guide_works_with_the_makers_own_dbc(bench, said):
    path = str(SHARED / "data/odrive/odrive-cansimple.dbc")
    rig = bench("feed", drive := ODrive(), dbc=path, sensor={"dbc": path})
    assert rig.run(20) == HALF and drive.motor.torque_nm == 0.5 and rig.readings[0] > 1
    drive.trip(drive.MOTOR_FAILED | drive.WATCHDOG)
    assert rig.run(8) is None and "MOTOR_FAILED + WATCHDOG_TIMER_EXPIRED" in said()
    assert "looks like" not in said()
