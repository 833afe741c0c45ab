"""Real daemon processes for tests. Nothing here is timed: each wait is for a condition."""

import asyncio
import contextlib
import json
import os
import signal

import numpy as np
import tomlkit

from ebse_can.client.estimates import decode
from tests.support import COMMAND, ROOT

PATIENCE_S = 240  # the guest's CPU is emulated
BUDGET = {"rule": "budget", "tolerance": {"zone1": 0.1, "zone2": 0.1}}


def zones_file(folder, name="zones", **tables):
    """The starter network with an agent that only estimates, at a rate that the guest can keep."""
    raw = tomlkit.parse((ROOT / "ebse_can/examples/starter.toml").read_text("utf-8")).unwrap()
    raw["controller"] = {"lqr": raw["controller"]["lqr"]}  # and no key that a release lacks
    for agent in raw["agents"]:
        del agent["sensors"][0]["stuck_s"]
    raw["agents"].append({"name": "display", "id": 3})
    raw["simulation"]["process_noise"] = [0.05, 0.05]
    raw |= {"rate_hz": 5, "protocol": {"window_s": 0.08}, "reset": {"period_s": 4}} | tables
    path = folder / f"{name}.toml"
    path.write_text(tomlkit.dumps(raw))
    return path


async def until(condition, what):
    try:
        async with asyncio.timeout(PATIENCE_S):
            while not (result := condition()):
                await asyncio.sleep(0.05)
    except TimeoutError:
        raise AssertionError(f"never happened: {what() if callable(what) else what}") from None
    return result


class Reader:
    """Collects the estimates at a socket, across restarts of its daemon."""

    def __init__(self, path):
        self.path, self.estimates, self.last = path, {}, None
        self._task = asyncio.create_task(self._read())

    async def _read(self):
        while True:
            with contextlib.suppress(OSError):
                reader, writer = await asyncio.open_unix_connection(self.path)
                with contextlib.closing(writer):
                    while (line := await reader.readline()).endswith(b"\n"):
                        self.last = decode(line)
                        self.estimates[self.last.tick] = self.last
            self.last = None
            await asyncio.sleep(0.1)

    def says(self, reason, agent=None):
        faults = self.last.status.faults if self.last else ()
        return any(f.reason == reason and agent in (None, f.agent) for f in faults)

    def close(self):
        self._task.cancel()


async def agreement(readers, ticks=5):
    """Wait for a run of new ticks at which all trust one and the same estimate."""
    for reader in readers:
        reader.estimates.clear()

    def agreed():
        common = sorted(set.intersection(*(set(r.estimates) for r in readers)))[-ticks:]
        rows = [[r.estimates[tick] for r in readers] for tick in common]
        return len(rows) == ticks and all(map(_same, rows)) and rows[-1][0]

    return await until(agreed, lambda: f"agreement: {[r.last for r in readers]}")


def _same(estimates):
    if not all(each.state and each.status.trusted for each in estimates):
        return False
    return np.ptp([list(each.state.values()) for each in estimates], axis=0).max() < 1e-9


class Fleet:
    def __init__(self, folder, network, channel, *options):
        self.folder, self._common = folder, [network, "--channel", channel, "--json", *options]
        self.processes, self.readers = {}, {}

    async def start(self, name, *options, prefix=(), key=None):
        key = key or name
        path = self.folder / f"{key}.sock"
        arguments = ["run", *self._common, "--agent", name, "--socket", path, *options]
        with (self.folder / f"{key}.txt").open("a") as log:
            self.processes[key] = await asyncio.create_subprocess_exec(
                *prefix, *COMMAND, *map(str, arguments), stdout=asyncio.subprocess.PIPE, stderr=log
            )
        self.readers[key] = self.readers.get(key) or Reader(path)

    def log(self, key):
        return (self.folder / f"{key}.txt").read_text()

    async def agreement(self):
        return await agreement(list(self.readers.values()))

    async def wait(self, key):
        """Return its exit status and its summary."""
        process = self.processes.pop(key)
        output, _ = await asyncio.wait_for(process.communicate(), PATIENCE_S)
        self.readers.pop(key).close()
        assert "Traceback" not in self.log(key), self.log(key)
        return process.returncode, json.loads(output or "{}")

    async def stop(self, key, number=signal.SIGTERM):
        """`send_signal` would reap a process that has just ended, and asyncio lose its status."""
        with contextlib.suppress(ProcessLookupError):
            for each in (number, signal.SIGCONT) if self.processes[key].returncode is None else ():
                os.kill(self.processes[key].pid, each)
        return await self.wait(key)

    async def __aenter__(self):
        return self

    async def __aexit__(self, *error):
        for key in list(self.processes):
            await self.stop(key, signal.SIGKILL)


async def sh(command):
    process = await asyncio.create_subprocess_shell(
        command, stdout=asyncio.subprocess.PIPE, stderr=asyncio.subprocess.PIPE
    )
    output, errors = await process.communicate()
    assert process.returncode == 0, f"{command}: {output.decode()} {errors.decode()}"
    return output.decode()
