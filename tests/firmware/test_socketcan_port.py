"""The SocketCAN port as a program of its own, beside real daemons."""

import asyncio
import contextlib
import signal
from pathlib import Path
from typing import NamedTuple

import pytest
import tomlkit

from tests.daemons import BUDGET, Fleet, until, zones_file
from tests.firmware.support import FD, needs, run
from tests.support import cli

pytestmark = [pytest.mark.vcan, needs("gcc")]


class Line(NamedTuple):
    tick: float
    trusted: float
    zone2: float
    heater2: float


@pytest.mark.parametrize("tables", [{}, {"trigger": BUDGET, "bus": FD}], ids=["paper", "budget-fd"])
async def test_it_joins_agrees_goes_safe_without_a_master_and_leaves(folder, tables):
    network = zones_file(folder, **tables)
    raw = tomlkit.parse(network.read_text())
    raw["agents"][1]["firmware"] = True
    network.write_text(tomlkit.dumps(raw))
    cli("firmware", network, "--agent", "right", "--out", folder)
    (folder / "all.c").write_text("".join(f'#include "{p.name}"\n' for p in folder.glob("*.c")))
    board = Path(__file__).with_name("board.c")
    run("gcc", "-I.", "all.c", "ports/socketcan.c", board, "-lm", "-o", "node", folder=folder)

    def lines():
        whole = (folder / "node.txt").read_text().split("\n")[:-1]
        return [Line(*map(float, each.split())) for each in whole] or [Line(-1, 0, 0, 0)]

    async def agree():
        (reader := fleet.readers["left"]).estimates.clear()

        def agreed():
            theirs = {tick: e.state for tick, e in reader.estimates.items() if e.status.trusted}
            both = [each for each in lines()[-8:] if each.trusted and each.tick in theirs]
            close = all(abs(each.zone2 - theirs[each.tick]["zone2"]) < 1e-4 for each in both)
            return len(both) >= 5 and close and both[-1].heater2 > 0

        await until(agreed, lambda: f"{lines()[-8:]}\n{fleet.log('left')}")

    async with contextlib.AsyncExitStack() as stack:
        fleet = Fleet(folder, network, "vcan0", "--plant", folder / "p", "--wait", 2)
        await stack.enter_async_context(fleet)
        output = stack.enter_context((folder / "node.txt").open("w"))
        node = await asyncio.create_subprocess_exec(folder / "node", "vcan0", stdout=output)
        stack.callback(lambda: node.returncode is None and node.kill())
        for name in ("left", "display"):
            await fleet.start(name)
        await agree()

        for name in ("left", "display"):
            await fleet.stop(name, signal.SIGKILL)
        await until(lambda: lines()[-1].heater2 == lines()[-1].trusted == 0, lines)
        await fleet.start("left")
        await agree()

        node.terminate()
        assert await node.wait() == 0 and lines()[-1].heater2 == 0
        await until(lambda: fleet.readers["left"].says("peer_lost", "right"), "the node is missed")
