"""Real daemon processes on the local bus."""

import asyncio
import json
import logging
import os
import signal
import socket
import subprocess
import sys
import urllib.request
from functools import partial

import can
import numpy as np
import pytest
import tomlkit
from prometheus_client.parser import text_string_to_metric_families

from ebse_can import Daemon, EbseError, EstimateReader
from ebse_can.bus.links import open_link
from ebse_can.daemon.lateness import Lateness
from ebse_can.daemon.log import RateLimit
from ebse_can.daemon.publisher import Publisher
from ebse_can.demo.fleet import local_bus as start_bus
from ebse_can.network.schema import BusTable
from tests.daemons import BUDGET, Fleet, until, zones_file
from tests.every_driver import every_driver, network_for
from tests.support import COMMAND, CONFIGS, SHARED, cli, needs_shared, read_table

QUICK = {"rate_hz": 30, "protocol": {}}
TIME_NAMESPACE = ["unshare", "--map-root-user", "--time", "--monotonic=86400", "--kill-child"]


def settled_rows(path):
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    return {int(row[0]): row[1:].tolist() for row in table}


@needs_shared
@pytest.mark.sweep
async def test_four_daemons_play_the_car_and_the_dashboard_agrees(folder, local_bus):
    """The first ten seconds; `python -m benchmarks car` plays all of it."""
    names, data = ["front_axle", "rear_axle", "imu", "dashboard"], SHARED / "data/rav4/drive.csv"
    options = "--recording", data, "--wait=100", "--ticks=600"
    async with Fleet(folder, CONFIGS / "rav4.toml", local_bus, *options) as fleet:
        for name in names:
            await fleet.start(name, "--out", folder / f"{name}.csv")
        summaries = [(await fleet.wait(name))[1] for name in names]
    rows = np.array(
        [[settled_rows(folder / f"{name}.csv")[k] for k in (300, 590)] for name in names]
    )
    assert np.ptp(rows, axis=0).max() == 0
    assert summaries[-1]["ticks"] + summaries[-1]["ticks_missed"] == 600
    # On a busy machine a late frame can change a send decision, but only within the bound.
    assert rows[-1, 1, 0] == pytest.approx(
        read_table(SHARED / "expected/rav4.csv")["speed"][590], abs=0.3
    )


@pytest.mark.parametrize("name", ["cube", "cube_budget"])
@pytest.mark.sweep
def test_the_demo_keeps_the_cube_up(folder, name):
    trace, log, page = folder / "trace.csv", folder / "bus.log", folder / "page.html"
    done = cli(
        "demo", name, "--seconds=4", "--json", "--out", trace, "--log", log, "--report", page
    )
    summary, table = json.loads(done.stdout), read_table(trace)
    assert table["tick"].tolist() == list(range(240))
    assert np.abs(table["true_tilt"]).max() < 0.15  # left alone, it would be over 100 rad
    assert summary["traffic"]["frames"] == len(log.read_text().splitlines())
    assert summary["traffic"]["frames"] == sum(a["frames_sent"] for a in summary["agents"].values())
    assert "Inter-agent error" in page.read_text()
    cli("replay", name, log, "--out", folder / "replay.csv")
    rebuilt = read_table(folder / "replay.csv")["tilt"][:200]
    assert np.median(np.abs(rebuilt - table["arm3_tilt"][:200])) == 0


def children_of(folder):
    commands = subprocess.run(
        ["ps", "-eww", "-o", "args"], capture_output=True, text=True, check=True
    )
    return [line for line in commands.stdout.splitlines() if str(folder) in line]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
async def test_the_demo_leaves_nothing_behind(folder, number):
    process = await asyncio.create_subprocess_exec(
        *COMMAND,
        "demo",
        "batch_reactor",
        "--seconds=500",
        start_new_session=True,
        env=os.environ | {"TMPDIR": str(folder)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )
    await until(lambda: len(list(folder.glob("*/*.sock"))) == 4, "all are running")
    os.killpg(process.pid, number)  # as a terminal does
    _, errors = await process.communicate()
    assert b"Traceback" not in errors
    await until(lambda: not children_of(folder), "no process is left")
    assert not list(folder.glob("*/*.sock" if number == signal.SIGKILL else "*"))


@pytest.mark.parametrize("tables", [{}, {"trigger": BUDGET}], ids=["paper", "budget"])
async def test_daemons_heal_and_their_log_replays_to_their_settled_estimates(folder, tables):
    network, log = zones_file(folder, **QUICK, **tables), folder / "bus.log"
    with start_bus(folder) as channel:
        recorder = await asyncio.create_subprocess_exec(
            *COMMAND,
            "dump",
            "--network",
            network,
            "--channel",
            channel,
            "--record",
            log,
            stdout=subprocess.DEVNULL,
        )
        async with Fleet(folder, network, channel, "--plant", folder / "plant") as fleet:
            await fleet.start("left")
            await fleet.start("right")
            await fleet.start("display", "--out", folder / "settled.csv")
            await fleet.agreement()
            await fleet.stop("left", signal.SIGKILL)
            await until(lambda: fleet.readers["right"].says("peer_lost", "left"), "left is missed")
            await fleet.start("left")
            last = (await fleet.agreement()).tick
            await fleet.stop("display")
        recorder.terminate()
        await recorder.wait()
    cli("replay", network, log, "--out", folder / "replay.csv")
    rebuilt, settled = settled_rows(folder / "replay.csv"), settled_rows(folder / "settled.csv")
    assert [rebuilt[k] for k in range(last - 4, last)] == [
        settled[k] for k in range(last - 4, last)
    ]


async def test_daemons_outlive_their_bus(folder):
    network = zones_file(folder, **QUICK)
    async with Fleet(folder, network, folder / "bus.sock", "--plant", folder / "plant") as fleet:
        with start_bus(folder):
            for name in ("left", "right", "display"):
                await fleet.start(name)
            await fleet.agreement()
        await until(lambda: fleet.readers["left"].says("bus_down"), "bus down")
        with start_bus(folder):
            await fleet.agreement()


@pytest.mark.sweep
async def test_a_daemon_with_another_monotonic_clock_joins(folder, local_bus):
    if subprocess.run([*TIME_NAMESPACE, "true"], capture_output=True, check=False).returncode:
        pytest.skip("time namespaces are not available to this user")
    async with Fleet(
        folder, zones_file(folder, **QUICK), local_bus, "--plant", folder / "p"
    ) as fleet:
        await fleet.start("left")
        await fleet.start("right")
        await fleet.agreement()
        await fleet.start("display", prefix=TIME_NAMESPACE)
        tick = (await fleet.agreement()).tick
        clocks = [fleet.readers[name].estimates[tick].monotonic_s for name in ("display", "left")]
        assert clocks[0] - clocks[1] == pytest.approx(86400, abs=0.01)
        fleet.processes["display"].kill()


async def test_a_wrong_file_and_a_second_id_are_refused(folder, local_bus):
    network, other = (
        zones_file(folder, **QUICK),
        zones_file(folder, "other", rate_hz=20, protocol={}),
    )
    async with Fleet(folder, network, local_bus, "--plant", folder / "plant") as fleet:
        for name in ("left", "right", "display"):
            await fleet.start(name)
        await fleet.agreement()
        for file, expected in (
            (network, "id 3 (display) is already in use"),
            (other, "fingerprint"),
        ):
            arguments = "run", file, "--agent=display", "--channel", local_bus
            assert expected in (await asyncio.to_thread(cli, *arguments, status=1)).stderr
        await fleet.agreement()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


async def test_a_supervised_agent_from_its_own_file(folder, local_bus, monkeypatch):
    """Scale and offset, safe values, sd_notify, metrics, and the stream with its clients."""
    zones_file(folder, **QUICK)
    port, heater = free_port(), folder / "heater"
    (folder / "millidegrees").write_text("29000\n")
    (folder / "left.toml").write_text(
        f'network = "zones.toml"\nagent = "left"\nmetrics_port = {port}\n'
        '[sensors.temp1]\ndriver = "file"\npath = "millidegrees"\nscale = 0.001\noffset = 1\n'
        '[actuators.heater1]\ndriver = "file"\npath = "heater"\nscale = 2\noffset = 10\n'
    )
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(folder / "notify"))
        async with (
            Fleet(folder, folder / "zones.toml", local_bus, "--plant", folder / "p") as others,
            Fleet(folder, folder / "left.toml", local_bus, "--wait=0") as fleet,
        ):
            with monkeypatch.context() as patch:
                patch.setenv("NOTIFY_SOCKET", str(folder / "notify"))
                await fleet.start("left")
            reader = fleet.readers["left"]
            await until(lambda: reader.says("peer_lost", "right"), "running alone")
            assert reader.last.inputs == {"heater1": 0}
            await others.start("right")
            await until(lambda: reader.last.inputs["heater1"] > 0, "heating")
            await until(lambda: abs(reader.last.state["zone1"] - 30) < 0.3, "the sensor's value")
            told = [systemd.recv(999).decode() for _ in range(4)]
            assert told[0] == "READY=1"
            assert all(each.startswith("WATCHDOG=1") for each in told[1:])
            assert "STATUS=" in told[1]

            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with opener.open(f"http://127.0.0.1:{port}/metrics") as page:
                families = list(text_string_to_metric_families(page.read().decode()))
            metrics = {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}
            assert metrics["ebse_sends_total", "temp1"] > 0
            assert metrics["ebse_peer_up", "right"] == metrics["ebse_bus_state", "up"] == 1
            assert metrics["ebse_peer_up", "display"] == 0
            assert metrics["ebse_tick_lateness_seconds_count",] > 0

            assert len(cli("read", reader.path, "--count=2", "--json").stdout.splitlines()) == 2
            with EstimateReader(reader.path, timeout_s=60) as estimates:
                assert set(next(iter(estimates)).state) == {"zone1", "zone2"}
            assert (await fleet.stop("left"))[0] == 0
    assert heater.read_text() == "10\n"
    heater.write_text("99")
    cli("safe", folder / "left.toml")
    assert heater.read_text() == "10\n"


async def test_an_embedded_daemon_with_a_failing_actuator(folder, local_bus):
    class Heater:
        written, broken = [], False

        def write(self, value):
            if self.broken:
                raise OSError("the relay is stuck")
            self.written.append(value)
            return min(value, 40)

    class Thermometer:
        def read(self):
            return 20

    network, heater = zones_file(folder, **QUICK), Heater()
    daemon = Daemon(
        network,
        agent="left",
        channel=local_bus,
        sensors={"temp1": Thermometer()},
        actuators={"heater1": heater},
    )
    async with Fleet(folder, network, local_bus, "--plant", folder / "plant") as fleet:
        await fleet.start("right")
        running = asyncio.create_task(daemon.run())
        async with asyncio.timeout(100):
            async for estimate in daemon.estimates():
                if estimate.inputs["heater1"] == 40:
                    break
        heater.broken = True
        await until(lambda: fleet.readers["right"].says("actuator_failed", "left"), "told")
        heater.broken = False
        running.cancel()
        await asyncio.wait([running])
    assert heater.written[0] == heater.written[-1] == 0
    assert max(heater.written) > 40


@pytest.mark.parametrize(
    ("options", "status", "expected"),
    [
        ([], 2, "say which agent to run with --agent: left, right"),
        (["--agent=lft"], 2, "Did you mean 'left'"),
        (["--agent=left"], 2, "left has no driver for 'heater1'. Add a [actuators.heater1]"),
        (["--agent=display", "--channel=ebsenone7"], 1, "There is no CAN link ebsenone7"),
        (["--agent=display", "--channel=./none"], 1, "Start one with `ebse-can bus"),
        (["--agent=display", "--priority=60"], 2, "less than or equal to 49"),
    ],
)
def test_run_says_what_is_wrong(folder, options, status, expected):
    assert expected in cli("run", zones_file(folder), *options, status=status).stderr


def test_run_refuses_a_network_that_cannot_fit(folder):
    network = zones_file(folder, bus={"bitrate": 2000})
    assert "Raise the bit rate" in cli("run", network, "--agent=display", status=1).stderr


def test_a_stuck_reader_misses_whole_lines():
    ours, theirs = socket.socketpair()
    ours.setblocking(False)
    publisher = Publisher(None)
    publisher.readers[ours] = b""
    for number in range(200):
        publisher.publish(b"%d %s\n" % (number, b"x" * 50_000))
    assert len(publisher.readers[ours]) <= 50_010
    theirs.setblocking(False)
    received = b""
    while b"last\n" not in received:
        received += theirs.recv(1 << 22)
        publisher.publish(b"last\n")
    lines = received.partition(b"last")[0].splitlines()
    assert 0 < len(lines) < 200
    assert all(line.endswith(b" " + b"x" * 50_000) for line in lines)
    theirs.close()
    publisher.publish(b"gone\n")
    assert not publisher.readers


def test_a_reader_says_when_there_is_no_daemon(folder):
    with pytest.raises(EbseError, match="no estimates there"):
        EstimateReader(folder / "none")


@pytest.mark.parametrize("echoing", [False, True])
async def test_any_python_can_interface_works_through_the_adapter(monkeypatch, echoing):
    monkeypatch.setattr(can, "Bus", partial(can.Bus, receive_own_messages=echoing))
    one, other = (open_link("test", "virtual", BusTable(), range(0x100, 0x200)) for _ in range(2))
    assert one.send(0x123, b"ab")
    for link, own in ((one, True), (other, False)):
        ((frame_id, data, _, is_own),) = await until(link.drain, "the frame")
        assert (frame_id, data, is_own) == (0x123, b"ab", own)
    assert other.send(0x124, b"")
    assert [arrival[0] for arrival in await until(one.drain, "the answer")] == [0x124]
    one.close()
    other.close()


def test_the_log_is_rate_limited():
    now_s = 0
    limit = RateLimit(lambda: now_s)
    records = [logging.makeLogRecord({"msg": "news"}) for _ in range(101)]
    assert sum(map(limit.filter, records[:100])) == 30
    assert limit.filter(logging.makeLogRecord({"msg": "other news", "lineno": 7}))
    now_s = 2
    assert limit.filter(records[100])
    assert records[100].getMessage() == "news (70 such lines were skipped)"


def test_lateness_quantiles_are_at_most_a_little_high():
    lateness, values = Lateness(), np.random.default_rng(0).lognormal(12, 1, 10_000).astype(int)
    for value in values.tolist():
        lateness.add(value)
    assert 1 <= lateness.quantile_ns(0.99) / np.sort(values)[9899] < 1.04


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import ebse_can.cli as c; c._parser()", {"numpy", "pydantic", "can", "rich"}),
        (
            "import ebse_can.daemon.process",
            {"scipy", "rich", "matplotlib", "cvxpy", "prometheus_client"},
        ),
    ],
)
def test_nothing_is_loaded_that_is_not_needed(code, unwanted):
    command = [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"]
    assert not unwanted & set(subprocess.check_output(command, text=True).split())


def test_an_agent_with_every_driver(folder, local_bus):
    """tests/vcan runs the same under the unit."""
    sensors, actuators = every_driver(folder, str(local_bus))
    (folder / "net.toml").write_text(
        tomlkit.dumps(network_for(sensors, actuators) | {"rate_hz": 10})
    )
    (folder / "own.py").write_text("class Probe:\n    def read(self):\n        return 1.0\n")
    keys = {"network": "net.toml", "agent": "keys", "channel": "keys", "interface": "virtual"}
    (folder / "keys.toml").write_text(
        tomlkit.dumps(keys | {"sensors": sensors, "actuators": actuators})
    )
    summary = json.loads(cli("run", folder / "keys.toml", "--ticks=20", "--json").stdout)
    assert summary["status"]["trusted"]
    assert (folder / "out").read_text() == "1\n"
