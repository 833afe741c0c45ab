"""One fleet of real daemons for each rule goes through every fault in turn, and must heal."""

import asyncio
import signal
import tempfile
from pathlib import Path

import pytest
import pytest_asyncio

from tests.daemons import BUDGET, Fleet, sh, until, zones_file

pytestmark = [pytest.mark.vcan, pytest.mark.guest, pytest.mark.asyncio(loop_scope="module")]
LINK = "faulty0"


@pytest_asyncio.fixture(scope="module", loop_scope="module", params=["paper", "budget"])
async def fleet(request):
    await sh(f"ip link add {LINK} up type vcan")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        network = zones_file(folder, **({"trigger": BUDGET} if request.param == "budget" else {}))
        async with Fleet(folder, network, LINK, "--plant", folder / "plant") as running:
            for agent in ("left", "right", "display"):
                await running.start(agent)
            await running.agreement()
            yield running
    await sh(f"ip link delete {LINK}")


async def ticks_pass(reader, count):
    start = (await until(lambda: reader.last, "an estimate")).tick
    await until(lambda: reader.last and reader.last.tick >= start + count, "ticks")


async def test_kill_and_restart(fleet):
    await fleet.stop("left", signal.SIGKILL)
    await until(lambda: fleet.readers["display"].says("peer_lost", "left"), "left is missed")
    right = fleet.readers["right"]
    await until(lambda: right.last.inputs["heater2"] == 0, "the other heater goes safe")
    await fleet.start("left")
    await fleet.agreement()
    await until(lambda: right.last.inputs["heater2"] > 0, "control resumes")


async def test_freeze_and_thaw(fleet):
    fleet.processes["right"].send_signal(signal.SIGSTOP)
    await until(lambda: fleet.readers["display"].says("peer_lost", "right"), "right is missed")
    fleet.processes["right"].send_signal(signal.SIGCONT)
    await fleet.agreement()


@pytest.mark.parametrize(
    ("fault", "cure", "news"),
    [
        (f"set {LINK} down", f"set {LINK} up", "is down"),
        (f"delete {LINK}", f"add {LINK} up type vcan", "is gone"),
    ],
    ids=["down", "deleted"],
)
async def test_link_fault(fleet, fault, cure, news):
    await sh(f"ip link {fault}")
    readers = fleet.readers.values()
    await until(lambda: all(each.says("bus_down") for each in readers), "all say bus down")
    await ticks_pass(fleet.readers["left"], 25)
    await sh(f"ip link {cure}")
    await fleet.agreement()
    assert f"{LINK} {news}" in fleet.log("display")


async def test_foreign_traffic(fleet):
    """Random frames on all IDs, ours among them."""
    noise = await asyncio.create_subprocess_exec("cangen", LINK, "-g", "10", "-m")
    await ticks_pass(fleet.readers["display"], 40)
    assert noise.returncode is None
    noise.terminate()
    await noise.wait()
    await fleet.agreement()


async def test_five_percent_loss(fleet):
    await sh(f"tc qdisc add dev {LINK} root netem loss 5%")
    while int((await sh(f"tc -s qdisc show dev {LINK}")).split("dropped ")[1].split(",")[0]) < 8:
        await ticks_pass(fleet.readers["display"], 10)
    await fleet.agreement()
    await sh(f"tc qdisc delete dev {LINK} root")
    await fleet.agreement()


async def test_all_stop_cleanly(fleet):
    for name in list(fleet.processes):
        status, summary = await fleet.stop(name)
        assert status == 0
        assert summary["ticks"] > 100
