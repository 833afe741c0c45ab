"""Set-points and slow sensors on real daemons."""

import asyncio
import grp
import json
import os
import signal
import socket
import stat
import subprocess
import sys
import time
import urllib.request
from itertools import count, pairwise
from pathlib import Path

import pytest
import tomlkit

from ebse_can import Daemon, EbseError, InputError, set_setpoints, stop_control
from ebse_can.client.setpoints import LONGEST_LINE
from tests.daemons import PATIENCE_S, Fleet, until, zones_file
from tests.pages import blocks
from tests.support import cli, raw_config


def tanks_file(folder, **tables):
    (path := folder / "tanks.toml").write_text(
        tomlkit.dumps(raw_config("four_tanks") | {"rate_hz": 20} | tables)
    )
    return path


def ask(path, request):
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(str(path))
        connection.sendall(request)
        return json.loads(connection.makefile().readline())


async def test_a_set_point_is_changed_shown_and_kept_through_its_owners_restart(folder, local_bus):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    async with Fleet(
        folder, tanks_file(folder), local_bus, "--plant", folder / "plant", "--wait=60"
    ) as fleet:
        await fleet.start("left")
        await fleet.start("right", "--metrics-port", port)
        first = await fleet.agreement()
        assert first.setpoints == {"target1": 12.4, "target2": 12.7}
        assert (first.bound["h1"], first.bound["h3"], 0 < first.std["h1"] < 0.02) == (
            0.05,
            None,
            True,
        )
        left, right = folder / "left.sock", fleet.readers["right"]
        assert stat.S_IMODE(Path(f"{left}.set").stat().st_mode) == 0o600

        done = await asyncio.to_thread(cli, "set", left, "target1=14.002", "--json")
        tick = json.loads(done.stdout)["tick"]
        assert json.loads(done.stdout) == {
            "tick": tick,
            "setpoints": {"target1": 14},
            "warning": None,
        }
        await until(lambda: tick in right.estimates, "that tick")
        assert [right.estimates[k].setpoints["target1"] for k in (tick - 1, tick)] == [12.4, 14]
        for values, text in (
            ({"target1": 25}, "from 0 to 20 cm"),
            ({"target2": 9}, "belongs to right"),
            ({"target1": True}, "Give a number"),
        ):
            with pytest.raises(InputError, match=text):
                await asyncio.to_thread(set_setpoints, left, values)
        wrong = b'{"set": {"target1": "x"}}\n', b'{"set": {"target1": true}}\n'
        for request in (b"[]\n", *wrong, b"x" * (LONGEST_LINE + 2)):
            assert (await asyncio.to_thread(ask, f"{left}.set", request))["bad_input"]

        await fleet.stop("left", signal.SIGKILL)
        await fleet.start("left")
        assert (await fleet.agreement()).setpoints["target1"] == 14
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        page = await asyncio.to_thread(lambda: opener.open(f"http://127.0.0.1:{port}/").read())
        for line in (
            b'ebse_setpoint{name="target1"} 14.0',
            b"ebse_frames_late_total",
            b'ebse_bound{state="h1"} 0.05',
        ):
            assert line in page
        done = await asyncio.to_thread(cli, "set", left, "target1=0")
        assert "target1 = 0" in done.stdout
        assert "warning: By the model this cannot be reached: it needs pump" in done.stderr
    with pytest.raises(EbseError, match="no agent is there"):
        set_setpoints(folder / "nobody.sock", {"target1": 14})


class SlowLevel:
    def __init__(self):
        self.reads = count()

    def read(self):
        time.sleep(0.06)
        return 12.4 + 0.005 * next(self.reads)


class Pump:
    def write(self, value):
        pass


async def test_a_slow_sensor_is_read_once_a_turn_in_an_embedded_daemon(folder, local_bus):
    sensors = [{"outputs": ["level1"], "every": 6}, {"outputs": ["level2"], "every": 6}]
    agents = [
        {"name": "left", "id": 1, "sensors": sensors, "actuators": [{"inputs": ["pump1", "pump2"]}]}
    ]
    controller = raw_config("four_tanks")["controller"]
    controller["setpoints"][1]["agent"] = "left"
    network, group = (
        tanks_file(folder, agents=agents, controller=controller),
        grp.getgrgid(os.getgid()),
    )
    (folder / "left.toml").write_text(
        f'network = "{network}"\nagent = "left"\nsocket = "s"\nsetpoint_group = "{group.gr_name}"\n'
    )
    levels = {"level1": SlowLevel(), "level2": SlowLevel()}
    daemon = Daemon(
        folder / "left.toml",
        channel=local_bus,
        sensors=levels,
        actuators={"pump1": Pump(), "pump2": Pump()},
    )
    with pytest.raises(EbseError, match="does not run"):
        await daemon.set({"target1": 13})
    running, samples = asyncio.create_task(daemon.run()), []
    async for estimate in daemon.estimates():
        samples.append((estimate.tick, daemon._service._ticker.agent.recall(estimate.tick).samples))
        if estimate.tick >= 42:
            break
    assert stat.S_IMODE((folder / "s.set").stat().st_mode) == 0o660
    assert await daemon.set({"target1": 13, "target2": 12}) > 42
    daemon.stop()
    await running
    taken = [(tick, each[0]) for tick, each in samples if each and each[0] is not None]
    assert len(taken) >= 4
    assert all(tick % 6 == 0 for tick, _ in taken)
    assert all(a[1] < b[1] for a, b in pairwise(taken))
    assert next(levels["level1"].reads) <= 14


@pytest.mark.sweep
def test_the_tutorial(folder):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    script = "trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n" + "".join(
        blocks("docs/tutorial.md", "sh")
    )
    done = subprocess.run(
        ["bash", "-ec", script],
        cwd=folder,
        env=os.environ | {"PATH": path},
        check=True,
        stdout=subprocess.PIPE,
        text=True,
        timeout=PATIENCE_S,
    )
    assert "target1=14  target2=12.7  [peer lost (right)]" in done.stdout.splitlines()[-1]
    shown = "".join(
        blocks("docs/tutorial.md", "text")[:3]
    ).splitlines()  # the rest has tick numbers
    assert not set(shown) - set(done.stdout.splitlines())


async def test_start_and_stop_go_through_either_daemon(folder, local_bus):
    network = zones_file(folder, rate_hz=30, protocol={}, safety={"latch": True})
    async with Fleet(folder, network, local_bus, "--plant", folder / "plant", "--wait=60") as fleet:
        for name in ("left", "right", "display"):
            await fleet.start(name)
        await fleet.agreement()
        left, right = (fleet.readers[name] for name in ("left", "right"))
        assert left.last.status.stopped and left.last.inputs == {"heater1": 0}
        done = await asyncio.to_thread(cli, "start", folder / "display.sock", "--json")
        tick = json.loads(done.stdout)["tick"]
        await until(lambda: left.last.tick >= tick <= right.last.tick, "the start")
        assert left.last.inputs["heater1"] > 0 and not right.last.status.stopped
        tick = await asyncio.to_thread(stop_control, folder / "right.sock")
        await until(lambda: left.last.tick >= tick, "the stop")
        assert "stopped (right)" in str(left.last.status) and left.last.inputs == {"heater1": 0}
