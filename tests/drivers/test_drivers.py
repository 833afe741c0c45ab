"""Drivers, against sysfs trees laid out as the kernel's ABI documents say."""

import errno
import math
import shutil
import sys
import threading
import time
from types import SimpleNamespace

import can
import pytest

from ebse_can import InputError
from ebse_can.drivers import can_ports, hwmon, iio, onewire, pwm, sysfs, threaded
from ebse_can.drivers.base import Context, DriverError
from ebse_can.drivers.registry import make_actuator, make_source
from tests.support import network
from tests.watch.test_watch import DBC


def device(root, link, real, **attributes):
    """As in sysfs, the class or bus folder holds a link into /sys/devices."""
    folder = root / "devices" / real
    folder.mkdir(parents=True)
    for name, value in attributes.items():
        (folder / name).write_text(f"{value}\n")
    (root / link).parent.mkdir(parents=True, exist_ok=True)
    (root / link).symlink_to(folder)
    return folder


def iio_device(root, number=0, address="1-0048", **attributes):
    name = f"iio:device{number}"
    return device(
        root, f"bus/iio/devices/{name}", f"i2c-1/{address}/{name}", name="adc", **attributes
    )


def iio_sensor(root, channel, name="adc"):
    return iio.IioSensor(
        iio.IioOptions(driver="iio", device=name, channel=channel, sysfs=str(root))
    )


def eventually(condition):
    deadline = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return result


def sample(source):
    source.prepare(0)
    return source.sample(0, time.monotonic_ns())


@pytest.fixture
def context(folder):
    made = Context(network("tclab"), folder)
    yield made
    made.close()


@pytest.mark.parametrize(
    ("channel", "attributes", "expected"),
    [
        ("accel_x", {"in_accel_x_raw": -10}, -10),
        ("accel_x", {"in_accel_x_raw": 10, "in_accel_scale": 0.5, "in_accel_offset": 2}, 6),
        ("accel_x", {"in_accel_x_raw": 10, "in_accel_scale": 9, "in_accel_x_scale": 2}, 20),
        ("voltage0", {"in_voltage0_raw": 1000, "in_voltage_scale": 2}, 2),
        (
            "voltage0-voltage1",
            {"in_voltage0-voltage1_raw": 500, "in_voltage-voltage_scale": 4, "in_voltage_scale": 1},
            2,
        ),
        ("in_temp", {"in_temp_input": 21500, "in_temp_raw": 1, "in_temp_scale": 7}, 21.5),
        ("pressure", {"in_pressure_input": 101.3}, 101.3),
    ],
)
def test_iio(tmp_path, channel, attributes, expected):
    iio_device(tmp_path, **attributes)
    assert iio_sensor(tmp_path, channel).read() == pytest.approx(expected)


def test_a_device_is_found_by_name_under_any_number(tmp_path):
    first, sensor = iio_device(tmp_path, 0, in_accel_x_raw=1), iio_sensor(tmp_path, "accel_x")
    assert sensor.read() == 1
    shutil.rmtree(first)
    (tmp_path / "bus/iio/devices/iio:device0").unlink()
    with pytest.raises(DriverError):
        sensor.read()
    iio_device(tmp_path, 3, in_accel_x_raw=2)
    assert sensor.read() == 2
    iio_device(tmp_path, 4, "1-0049", in_accel_x_raw=3)
    with pytest.raises(DriverError, match="several IIO devices match 'adc'"):
        iio_sensor(tmp_path, "accel_x").read()
    assert iio_sensor(tmp_path, "accel_x", "1-0049").read() == 3
    with pytest.raises(DriverError, match=r"no channel 'accel_y'\. Choose from: accel_x"):
        iio_sensor(tmp_path, "accel_y", "1-0049").read()


def test_iio_dac_tells_what_it_really_wrote(tmp_path):
    folder = iio_device(tmp_path, out_voltage0_raw=0, out_voltage_scale=0.8)
    options = {"device": "adc", "channel": "voltage0", "bits": 12, "sysfs": str(tmp_path)}
    dac = iio.IioDac(iio.IioDacOptions(driver="iio", **options))
    assert (dac.write(1.0001), (folder / "out_voltage0_raw").read_text()) == (1.0, "1250\n")
    assert dac.write(9) == pytest.approx(4095 * 0.0008)


@pytest.mark.parametrize(
    ("channel", "expected"),
    [
        ("temp1", -2.5),
        ("Board", -2.5),
        ("in0", 3.3),
        ("curr1", 0.25),
        ("power1", 1.5),
        ("fan1", 900),
    ],
)
def test_hwmon(tmp_path, channel, expected):
    device(tmp_path, "class/hwmon/hwmon0", "cpu/hwmon0", name="cpu", temp1_input=99000)
    chip = device(
        tmp_path,
        "class/hwmon/hwmon7",
        "i2c/hwmon7",
        name="ina",
        temp1_input=-2500,
        temp1_label="Board",
        in0_input=3300,
        curr1_input=250,
        power1_average=1_500_000,
        fan1_input=900,
    )
    options = hwmon.HwmonOptions(driver="hwmon", device="ina", channel=channel, sysfs=str(tmp_path))
    assert hwmon.HwmonSensor(options).read() == expected
    (chip / f"{channel.replace('Board', 'temp1')}_fault").write_text("1\n")
    with pytest.raises(DriverError, match="reports a fault"):
        hwmon.HwmonSensor(options).read()


@pytest.mark.parametrize(
    ("scratchpad", "verdict", "reading", "expected"),
    [
        ("72 01 4b 46 7f ff 0e 10 57", "YES", 23125, 23.125),
        ("5e ff 4b 46 7f ff 02 10 b6", "YES", -10125, -10.125),
        ("50 05 4b 46 7f ff 10 10 bd", "YES", 85000, 85),
        ("50 05 4b 46 7f ff 0c 10 1c", "YES", 85000, "power-on value"),
        ("72 01 4b 46 7f ff 0e 10 00", "NO", 23125, "CRC"),
        ("00 00 00 00 00 00 00 00 00", "YES", 0, "CRC"),
    ],
)
def test_one_wire(tmp_path, scratchpad, verdict, reading, expected):
    text = f"{scratchpad} : crc=57 {verdict}\n{scratchpad} t={reading}"
    device(tmp_path, "bus/w1/devices/28-01", "w1_bus_master1/28-01", name="28-01", w1_slave=text)
    sensor = onewire.OneWireSensor(
        onewire.OneWireOptions(driver="w1", device="28-01", sysfs=str(tmp_path))
    )
    if isinstance(expected, str):
        with pytest.raises(DriverError, match=expected):
            sensor.read()
    else:
        assert sensor.read() == expected


@pytest.mark.parametrize("left_behind", [None, {"period": 10**9, "duty_cycle": 10**8, "enable": 1}])
def test_pwm_keeps_the_kernels_rules(tmp_path, monkeypatch, left_behind):
    chip = device(tmp_path, "class/pwm/pwmchip2", "fe20c000.pwm/pwm/pwmchip2", npwm=2, export="")
    channel = chip / "pwm1"

    def export(**state):
        channel.mkdir()
        for name, value in (state | {"polarity": "normal"}).items():
            (channel / name).write_text(f"{value}\n")

    def kernel(path, value):
        if path.name == "export":
            return export(period=0, duty_cycle=0, enable=0)
        state = {n: int((channel / n).read_text()) for n in ("period", "duty_cycle")} | {
            path.name: value
        }
        if not state["period"] or state["duty_cycle"] > state["period"]:
            raise OSError(errno.EINVAL, "Invalid argument")
        return sysfs.write_attribute(path, value)

    monkeypatch.setattr(pwm, "write_attribute", kernel)
    if left_behind:
        export(**left_behind)
    options = {"device": "fe20c000.pwm", "channel": 1, "frequency_hz": 1000, "sysfs": str(tmp_path)}
    output = pwm.Pwm(pwm.PwmOptions(driver="pwm", polarity="inversed", **options))
    assert (output.write(0.25), output.write(7)) == (0.25, 1)
    written = [
        (channel / n).read_text().strip() for n in ("period", "duty_cycle", "enable", "polarity")
    ]
    assert written == ["1000000", "1000000", "1", "inversed"]


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (b"42000\n", {}, 42000),
        ("temp1: -1,5 °C".encode("utf-16"), {}, -1.5),
        (b"a=1\nb=2.5e1\n", {"pattern": r"^b=(\S+)"}, 25),
    ],
)
def test_a_number_in_a_file_fails_and_comes_back(context, content, options, expected):
    source, _ = make_source({"driver": "file", "path": "n"} | options, context, "temp1", "a.toml")
    eventually(lambda: math.isnan(sample(source)) and "No such file" in source.problem)
    (context.folder / "n").write_bytes(content)
    eventually(lambda: sample(source) == expected)
    assert source.problem is None
    source.close()


def test_a_hung_sensor_goes_stale_and_is_tried_again_in_a_new_thread():
    release, readings = threading.Event(), iter([1.0, None, 2.0])

    class Hanging:
        def read(self):
            value = next(readings, 2.0)
            return release.wait() * 99 if value is None else value

    source = threaded.ThreadedSource(Hanging, max_age_ns=600 * 10**9)
    eventually(lambda: sample(source) == 1 and source._began_ns)
    assert math.isnan(source.sample(0, time.monotonic_ns() + 601 * 10**9))
    assert "stale" in source.problem
    source.sample(0, time.monotonic_ns() + 1300 * 10**9)
    eventually(lambda: sample(source) == 2)
    release.set()
    source._threads[0].join()
    assert sample(source) == 2  # the old read's value is of no known age
    source.close()


def test_signals_of_another_dbc_go_out_and_come_in(context, local_bus):
    (context.folder / "x.dbc").write_text(DBC)
    table = {"driver": "can", "channel": local_bus, "dbc": "x.dbc", "signal": "Heat.Temp"}
    source, _ = make_source(table | {"max_age_s": 500}, context, "temp1", "a.toml")
    actuator, _ = make_actuator(table | {"others": {"Mode": 1}}, context, "heater1", "a.toml")
    assert math.isnan(sample(source))
    with can.Bus(local_bus, "ebse_local", ignore_config=True) as bus:
        eventually(lambda: actuator.write(20.6) == sample(source) == 20.5)
        assert bus.recv(10).data == b"\x29\x01"
    assert actuator.write(1e6) == 127.5
    assert math.isnan(source.sample(0, time.monotonic_ns() + 600 * 10**9))


def test_commands_that_nobody_acknowledges_do_not_pile_up(context, monkeypatch):
    class Unplugged:
        queued, echoes = [], []

        def send(self, frame, timeout):
            self.queued.append(frame.data[0] / 2)

        def recv(self, timeout):
            return self.echoes.pop() if self.echoes else None

        def shutdown(self):
            pass

    monkeypatch.setattr(can_ports.Channel, "open", lambda *_, **__: Unplugged())
    monkeypatch.setattr(can_ports, "_TRY_S", math.inf)
    (context.folder / "x.dbc").write_text(DBC)
    table = {"driver": "can", "channel": "can9", "dbc": "x.dbc", "signal": "Heat.Temp"}
    actuator, _ = make_actuator(table, context, "heater1", "a.toml")
    for first in (1, 11):
        assert [actuator.write(value) for value in (first, first + 1)] == [first, first + 1]
        for value in (3, 4, 0):
            with pytest.raises(DriverError, match="nobody on can9 acknowledges"):
                actuator.write(value)
        Unplugged.echoes.append(can.Message(is_rx=False))
    context.close()
    assert Unplugged.queued == [1, 2, 11, 12, 0]


def test_the_pages_of_one_message_need_no_echo_in_between(context, monkeypatch):
    sent = []
    slow = SimpleNamespace(send=lambda f, **_: sent.append(f), recv=lambda _: None, shutdown=int)
    monkeypatch.setattr(can_ports.Channel, "open", lambda *_, **__: slow)
    pages = "".join(f' SG_ P{i} m{i} : 8|8@1+ (1,0) [0|0] "" D\n' for i in range(3))
    (context.folder / "x.dbc").write_text(
        f'BO_ 16 Out: 2 H\n SG_ Page M : 0|8@1+ (1,0) [0|0] "" D\n{pages}'
    )
    table = {"driver": "can", "channel": "can9", "dbc": "x.dbc"}
    actuators = [
        make_actuator(table | {"signal": f"P{i}"}, context, "heater1", "a.toml")[0]
        for i in range(3)
    ]
    assert [each.write(7) for each in actuators] == [7] * 3
    assert [frame.data[0] for frame in sent] == [0, 1, 2]


def test_a_signal_in_a_log_and_a_recording_go_by_the_networks_tick(context):
    (context.folder / "x.dbc").write_text(DBC)
    (context.folder / "x.log").write_text(
        "".join(f"({t}.0) can0 010#{t:02X}00\n" for t in range(10, 16))
    )
    (context.folder / "x.csv").write_text("T\n5\n5.5\n6\n6.5\n7\n")
    for table in (
        {"driver": "log", "path": "x.log", "dbc": "x.dbc", "signal": "Temp"},
        {"driver": "recording", "path": "x.csv", "column": "T"},
    ):
        source, _ = make_source(table, context, "temp1", "a.toml")
        assert [source.sample(tick, 0) for tick in (2, 4, 0)] == [6, 7, 5]
        assert math.isnan(source.sample(9, 0))
        assert "has ended" in source.problem


def test_a_users_class_by_path_and_by_entry_point(context, monkeypatch):
    (context.folder / "my_probes.py").write_text(
        "class Probe:\n    def __init__(self, value): self.value = value\n"
        "    def read(self): return self.value\n"
    )
    metadata = context.folder / "probes-1.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Name: probes\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text("[ebse_can.sensors]\nprobe = my_probes:Probe\n")
    monkeypatch.setattr("sys.path", sys.path.copy())
    for driver in ("my_probes:Probe", "probe"):
        source, _ = make_source({"driver": driver, "options": {"value": 3}}, context, "t", "a.toml")
        eventually(lambda source=source: sample(source) == 3)
        source.close()
    with pytest.raises(InputError, match="cannot take them: missing a required argument: 'value'"):
        make_source({"driver": "probe"}, context, "t", "a.toml")


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ({}, "no driver is named"),
        ({"driver": "hwmn"}, "Did you mean 'hwmon'"),
        ({"driver": "hwmon", "device": "x"}, "channel: this key is required"),
        ({"driver": "w1", "device": "x", "scal": 2}, "Did you mean 'scale'"),
        ({"driver": "nowhere:Probe"}, "cannot load 'nowhere:Probe'"),
        ({"driver": "recording", "path": "no.csv"}, "no.csv: cannot read it"),
    ],
)
def test_a_wrong_driver_table_is_named(context, table, expected):
    with pytest.raises(InputError, match=f"a.toml: sensors.temp1.*{expected}"):
        make_source(table, context, "temp1", "a.toml")
