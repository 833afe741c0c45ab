"""docs/deploy.md, by its own commands, under real systemd."""

import asyncio
import re
import subprocess
import urllib.request
from pathlib import Path

import pytest
import tomlkit

from ebse_can.daemon.settings import AgentFile
from ebse_can.drivers.hwmon import HwmonOptions, HwmonSensor
from tests.daemons import Reader, agreement, sh, until
from tests.deploy_page import BLOCKS, PREFIX, shell
from tests.every_driver import every_driver, network_for
from tests.support import ROOT

pytestmark = [pytest.mark.vcan, pytest.mark.guest]
HEATER = Path("/var/lib/ebse-can/heater1")
GPIO_DRIVER = f"""
import contextlib, os, pathlib

with contextlib.suppress(ModuleNotFoundError):
    import lgpio
with contextlib.suppress(FileExistsError):
    os.mkfifo(".lgd-nfy0")  # as importing lgpio does

class Relay:
    def write(self, value):
        pathlib.Path("{HEATER}").write_text(f"{{value:g}}\\n")
"""


async def page(commands):
    done = await asyncio.to_thread(
        shell, commands, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    )
    assert done.returncode == 0, done.stdout + await sh("journalctl --no-pager -n 60")
    return done.stdout


async def show(name, instance="left"):
    return (await sh(f"systemctl show ebse-can@{instance} --value -p {name}")).strip()


async def test_the_deployment_page():
    _, install, describe, doctor, first, second, look = BLOCKS
    staged = ROOT / "build/service"
    await sh(f"mkdir -p {PREFIX} && mount --bind {staged} {PREFIX}")
    await sh(f"sed -i '1s|{staged}|{PREFIX}|' {PREFIX}/bin/ebse-can")
    await sh(f"install -D -t /etc/systemd/network {ROOT}/systemd/80-vcan0.* -m 644")
    await sh("ip link delete vcan0")
    await page(install)
    HEATER.parent.mkdir(exist_ok=True)
    await page(describe)
    left = Path("/etc/ebse-can/left.toml")
    kept = left.read_text().partition("[actuators.heater1]")[0]
    left.write_text(f'{kept}[actuators.heater1]\ndriver = "gpio:Relay"\n')
    (driver := left.with_name("gpio.py")).write_text(GPIO_DRIVER)
    examined = await page(f"{doctor.strip()} || test $? = 1")  # the emulated CPU may be too slow
    assert re.search(r"ok +link: can0 is up, and set as the network needs", examined), examined
    assert "takes its safe value, 0," in examined
    HEATER.unlink()  # root's
    await page(first)
    await page(second)

    readers = [Reader(f"/run/ebse-can/{name}/estimate.sock") for name in ("left", "right")]
    await agreement(readers)
    shown = await page(look)
    assert re.search(r'Status: "(guarantee holds|settling)', shown)
    assert "zone1=" in shown
    assert len(re.findall(r"(left|right) +running", shown)) >= 2
    assert re.search(r"bitrate 500000", link := await sh("ip -details link show can0"))
    assert "restart-ms 100" in link
    assert re.search(r"UP.* mtu 72", await sh("ip link show vcan0"))

    pid = await show("MainPID")
    assert (await sh(f"ps -o user:20= -p {pid}")).strip() == "ebse-can"
    assert re.search(r"SCHED_FIFO.*priority: 40", await sh(f"chrt -p {pid}"), re.DOTALL)
    mounts = Path(f"/proc/{pid}/mountinfo").read_text()
    assert re.search(r" /sys/devices rw", mounts), "PWM and DAC attributes must stay writable"

    assert await sh("systemd-analyze verify ebse-can@left.service 2>&1") == ""
    exposure = await sh("systemd-analyze security ebse-can@left.service --no-pager")
    level = float(re.search(r"Overall exposure level.*?: ([\d.]+)", exposure)[1])
    print(f"exposure {level}")
    assert level < 3

    await sh(f"kill -STOP {pid}")
    await until(lambda: readers[1].says("peer_lost", "left"), "the frozen agent is missed")
    await until(lambda: HEATER.read_text() == "0\n", "the safe value, from ExecStopPost")
    await agreement(readers)
    assert await show("MainPID") != pid
    journal = await sh("journalctl -u ebse-can@left --no-pager -o cat")
    assert "Watchdog timeout" in journal
    assert "Agent left of two_zones is on can0." in journal.splitlines()

    await until(lambda: float(HEATER.read_text() or 0) > 0, "heating")
    assert "left is running" in await page(f"{doctor.strip()} || test $? = 1")
    files = {path: path.read_text() for path in (left, driver, left.with_name("network.toml"))}
    await until(lambda: float(HEATER.read_text() or 0) > 0, "heating")
    for path in files:
        path.write_text("= broken")
    await sh(f"kill -KILL {await show('MainPID')}")
    await until(lambda: HEATER.read_text() == "0\n", "the safe value, with every file broken")
    for path, text in files.items():
        path.write_text(text)

    await until(lambda: float(HEATER.read_text() or 0) > 0, "heating")
    await sh("systemctl stop ebse-can@left ebse-can@right")
    assert HEATER.read_text() == "0\n"
    assert await show("Result") == "success"
    for reader in readers:
        reader.close()


async def test_every_key_of_an_agent_file_under_the_unit():
    """After the page's test, which has installed the unit. Each driver has a mock device."""
    home, etc = Path("/var/lib/ebse-can/keys"), Path("/etc/ebse-can")
    await sh(f"groupadd operators && rm -rf {home} && mkdir {home}")
    sensors, actuators = every_driver(home)
    (etc / "keys_network.toml").write_text(tomlkit.dumps(network_for(sensors, actuators)))
    keys = {
        "format": 1, "network": "keys_network.toml", "agent": "keys", "channel": "keys",
        "interface": "virtual", "priority": 30, "wait_s": 0.1, "socket": str(home / "unused.sock"),
        "setpoint_group": "operators", "metrics_port": 9464, "metrics_address": "127.0.0.2",
        "sensors": sensors, "actuators": actuators,
    }  # fmt: skip
    assert set(keys) == set(AgentFile.model_fields)
    (etc / "keys.toml").write_text(tomlkit.dumps(keys))
    (etc / "own.py").write_text("class Probe:\n    def read(self):\n        return 1.0\n")
    drop_in = Path("/etc/systemd/system/ebse-can@keys.service.d/override.conf")
    drop_in.parent.mkdir()
    # The emulated CPU needs the time. The group is as docs/process.md says.
    drop_in.write_text(
        "[Service]\nSupplementaryGroups=operators\nTimeoutStartSec=600\nWatchdogSec=20\n"
    )
    await sh(f"chown -R ebse-can: {home} && systemctl daemon-reload")
    await page("systemctl start ebse-can@keys")

    reader = Reader(socket := "/run/ebse-can/keys/estimate.sock")
    try:
        await until(lambda: reader.last and reader.last.status.trusted, lambda: reader.last)
        operator = "setpriv --reuid nobody --regid ebse-can"
        refused = await page(f"{operator} --clear-groups ebse-can set keys wanted=2 || true")
        assert "you may not change set-points" in refused
        assert "wanted = 2" in await page(
            f"{operator} --groups operators ebse-can set keys wanted=2"
        )
        assert (await sh(f"stat -c '%G %a' {socket}.set")).strip() == "operators 660"
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        metrics = await asyncio.to_thread(lambda: opener.open("http://127.0.0.2:9464/").read())
        assert b'ebse_setpoint_target{name="wanted"} 2.0' in metrics
        pid = await show("MainPID", "keys")
        assert re.search(r"SCHED_FIFO.*priority: 30", await sh(f"chrt -p {pid}"), re.DOTALL)
        assert await show("NRestarts", "keys") == "0"
    finally:
        reader.close()
        print(
            await sh("systemctl stop ebse-can@keys; journalctl -u ebse-can@keys --no-pager -o cat")
        )
    assert (home / "out").read_text() == "1\n"


async def test_hwmon_on_the_kernels_own_driver():
    bus = next(
        path.parent
        for path in Path("/sys/bus/i2c/devices").glob("i2c-*/name")
        if "stub" in path.read_text()
    )
    await sh(f"/run/busybox i2cset -y {bus.name[4:]} 0x48 0 0x8019 w")  # 25.5 °C, bytes swapped
    (bus / "new_device").write_text("lm75 0x48")
    for device in ("lm75", f"{bus.name[4:]}-0048"):
        sensor = HwmonSensor(HwmonOptions(driver="hwmon", device=device, channel="temp1"))
        assert sensor.read() == 25.5
