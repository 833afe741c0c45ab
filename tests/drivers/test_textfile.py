import os
import time

import pytest

from ebse_can.drivers import textfile
from ebse_can.drivers.base import DriverError
from ebse_can.drivers.textfile import FileSensor

READINGS = {
    "21.5\r\n\r\n": 21.5, "-.5": -0.5, "21,5": 21.5, "2.5e1": 25, "21.": 21, "t=23125": 23125,
    "temp=48.3'C": 48.3, "temp1:   +45.0°C": 45, "CPU temp: 45.2 deg C": 45.2, "level 3 %": 3,
    "9.81 m/s2": 9.81, '{"temp": 21.5}': 21.5, '"21.5"': 21.5, "Temperatur = \u22123,5 °C": -3.5,
    "inferred: 4": 4, "terrace 12": 12, "north: 7 m": 7,
}  # fmt: skip
NO_READINGS = [
    "ERROR 5: sensor not connected", "ERROR 5", "err=5", "E5", "E 5", "5 errors", "Fault: 3",
    "read_error 2", "status: 404", "no sensor 1", "timeout 5 s", "1,234.5", "1 234,5", "1.2.3",
    "21.5 22.0", "21.5\n22.0", "12:30", "2026-12-20", "0x1F", "nan", "inf", "1e999", "", "a=1 b=2",
    "sensor 1 is unplugged now",
]  # fmt: skip


@pytest.mark.parametrize(("text", "value"), READINGS.items())
def test_a_number_with_a_label_or_a_unit_is_a_reading(tmp_path, text, value):
    (path := tmp_path / "n").write_bytes(text.encode())
    assert FileSensor(path, None).read() == value


@pytest.mark.parametrize("text", NO_READINGS)
def test_anything_else_fails_and_is_quoted(tmp_path, text):
    (path := tmp_path / "n").write_bytes(text.encode())
    with pytest.raises(DriverError, match="give a pattern") as error:
        FileSensor(path, None).read()
    assert repr(text) in str(error.value)


def test_max_age_goes_by_when_the_file_was_written(tmp_path, monkeypatch):
    (path := tmp_path / "n").write_text("1")
    os.utime(path, (0, time.time() - 100))
    assert FileSensor(path, None).read() == 1
    sensor, now_s = FileSensor(path, None, max_age_s=10), time.monotonic()
    with pytest.raises(DriverError, match="last written 100 s ago"):
        sensor.read()
    for written_s in (time.time() - 3600, time.time() + 3600):  # NTP steps the clock meanwhile
        os.utime(path, (0, written_s))
        assert sensor.read() == 1
    monkeypatch.setattr(textfile.time, "monotonic", lambda: now_s + 60)
    with pytest.raises(DriverError, match="stale"):
        sensor.read()


def test_a_file_that_the_kernel_makes_as_it_is_read_has_no_age():
    sensor = FileSensor(textfile.Path("/proc/sys/kernel/pid_max"), None, max_age_s=1e-9)
    assert sensor.read() == sensor.read() > 0
