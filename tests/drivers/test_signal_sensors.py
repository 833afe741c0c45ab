"""The drivers that take a measurement from another database, live or from a log."""

import math
import time

import can
import pytest

from ebse_can.drivers.base import Context
from ebse_can.drivers.registry import make_source
from ebse_can.errors import InputError
from tests.logs.support import CASES
from tests.support import network


@pytest.fixture
def sensor():
    context = Context(network("tclab"), CASES)
    yield lambda **table: make_source(table, context, "temp1", "a.toml")[0]
    context.close()


@pytest.fixture
def send_until(local_bus):
    """Sends frames until the sensor has this value, or a problem with this text."""
    with can.Bus(local_bus, "ebse_local", ignore_config=True) as bus:

        def send(source, expected, *frames):
            for _ in range(3000):
                for name, _, data in (frame.partition("#") for frame in frames):
                    extended, payload = len(name) > 3, bytes.fromhex(data)
                    bus.send(can.Message(0, int(name, 16), extended, data=payload))
                bus.recv(0.01)
                value = source.sample(0, time.monotonic_ns())
                if value == expected or (math.isnan(value) and str(expected) in source.problem):
                    return True
            return False

        yield send


def test_a_live_signal_is_missing_while_it_is_no_measurement(sensor, send_until, local_bus):
    table = {"driver": "can", "channel": local_bus, "dbc": "pump.kcd", "max_age_s": 500}
    flow = sensor(**table, signal="Flow")
    unlimited = sensor(**table, signal="Flow", keep_out_of_range=True)
    assert send_until(flow, 20, "100#C800")
    assert send_until(flow, "Pump.Flow is not available", "100#FFFF1027")
    assert send_until(flow, "set keep_out_of_range", "100#60EA1027")
    assert send_until(unlimited, 6000, "100#60EA1027")
    with pytest.raises(InputError, match="does not mark Pump as J1939"):
        sensor(**table, signal="Flow", source_address=0)


def test_a_live_j1939_signal_needs_one_source(sensor, send_until, local_bus):
    table = {"driver": "can", "channel": local_bus, "dbc": "j1939.dbc", "signal": "EngineSpeed"}
    anyones, ones = sensor(**table, max_age_s=500), sensor(**table, max_age_s=500, source_address=1)
    first, second = "0CF00400#FFFFFFE02EFFFFFF", "18F00401#FFFFFF401FFFFFFF"
    assert send_until(anyones, 1500, first, "0CF00403#" + "FF" * 8)
    assert send_until(anyones, "sources 0x00, 0x01. Set source_address", first, second)
    assert send_until(ones, 1000, second, first)


def test_the_log_driver_takes_the_same_choices(sensor):
    table = {"driver": "log", "path": "two_channels.log", "dbc": "pump.dbc", "signal": "Flow"}
    with pytest.raises(InputError, match="Choose one with the key log_channel"):
        sensor(**table)
    assert sensor(**table, log_channel="can1").sample(0, 0) == 300
    engine = {"driver": "log", "path": "j1939.log", "dbc": "j1939.dbc", "signal": "EngineSpeed"}
    assert sensor(**engine, source_address=0).sample(0, 0) == 1500
