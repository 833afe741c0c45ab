"""An agent with one table for each driver, on mock devices."""

from ebse_can.drivers import registry
from tests.drivers.test_drivers import device, iio_device
from tests.watch.test_watch import DBC

W1_SLAVE = "10 00 4b 46 7f ff 0c 10 1c : crc=1c YES\n10 00 4b 46 7f ff 0c 10 1c t=1000"


def every_driver(home, channel="vcan0"):
    """The sensors' tables and the actuators'. The `can` sensor reads what the actuator sends."""
    iio_device(home, in_voltage0_raw=1000, out_voltage0_raw=0, out_voltage0_scale=1)
    device(home, "class/hwmon/hwmon0", "i2c-1/1-0049/hwmon/hwmon0", name="tmp", temp1_input=1000)
    device(home, "bus/w1/devices/28-01", "w1/28-01", w1_slave=W1_SLAVE)
    device(home, "class/pwm/pwmchip0", "pwm/pwmchip0", npwm=1)
    device(home, "unused", "pwm/pwmchip0/pwm0", period=0, duty_cycle=0, enable=0, polarity="normal")
    (home / "in").write_text("1")
    (home / "x.dbc").write_text(DBC)
    (home / "table.csv").write_text("one\n" + "1\n" * 2000)
    frame = f"{int(DBC.split('BO_ ')[1].split()[0]):03X}#0200"
    (home / "bus.log").write_text("".join(f"({s / 2:.6f}) can0 {frame}\n" for s in range(2000)))
    sysfs, signal = {"sysfs": str(home)}, {"dbc": str(home / "x.dbc"), "signal": "Heat.Temp"}
    slow, plant = {"max_age_s": 1e4}, {"path": str(home / "plant")}
    sensors = {
        "iio": {"device": "adc", "channel": "voltage0", **sysfs, **slow},
        "hwmon": {"device": "tmp", "channel": "temp1", **sysfs, **slow},
        "w1": {"device": "28-01", **sysfs, **slow},
        "file": {"path": str(home / "in"), **slow},
        "can": {"channel": channel, **signal, **slow},
        "log": {"path": str(home / "bus.log"), **signal},
        "recording": {"path": str(home / "table.csv"), "column": "one"},
        "plant": plant,
        "own:Probe": slow,
    }
    actuators = {
        "pwm": {"channel": 0, "frequency_hz": 100, "scale": 0.1, **sysfs},
        "iio": {"device": "adc", "channel": "voltage0", **sysfs},
        "file": {"path": str(home / "out")},
        "can": {"channel": channel, **signal},
        "plant": plant,
    }
    live = {"canopen"}  # it needs a device that answers, and tests/devices has one
    assert {*sensors, *live} > {*registry._SENSORS} and {*actuators, *live} == {
        *registry._ACTUATORS
    }
    return (
        {
            f"{prefix}{i}": {"driver": name, **table}
            for i, (name, table) in enumerate(tables.items())
        }
        for prefix, tables in (("y", sensors), ("u", actuators))
    )


def network_for(sensors, actuators):
    def channels(names, **more):
        common = {"operating_point": 1, "range": [0, 10], "resolution": 0.01}
        return [{"name": name, **common, **more} for name in names]

    return {
        "format": 1,
        "name": "keys",
        "rate_hz": 2,
        "model": {
            "time": "discrete",
            "states": [{"name": "x", "operating_point": 1}],
            "outputs": channels(sensors),
            "inputs": channels(actuators),
            "A": [[0.5]],
            "B": [[0.1] * len(actuators)],
            "C": [[1]] * len(sensors),
        },
        "observer": {"L": [[0.05] * len(sensors)]},
        "controller": {
            "F": [[-0.1]] * len(actuators),
            "setpoints": [{"name": "wanted", "output": "y0", "agent": "keys"}],
        },
        "agents": [
            {
                "name": "keys",
                "id": 1,
                "sensors": [{"outputs": [name], "threshold": 0.1} for name in sensors],
                "actuators": [{"inputs": list(actuators), "threshold": 0.1}],
            }
        ],
    }
