"""docs/protocol.md says what is on the wire, and says enough to follow it."""

import math
import struct
import tomllib
import zlib
from collections import Counter, defaultdict

import numpy as np
import pytest

from ebse_can.core.protocol import Protocol
from ebse_can.design.describe import describe
from tests.pages import blocks
from tests.support import network_from, protocol
from tests.worlds import world

PAGE = "docs/protocol.md"
TINY = tomllib.loads(blocks(PAGE, "toml")[0])
BUDGET = {"trigger": {"rule": "budget", "tolerance": {"x": 0.5}}}


def wire_of(raw):
    """The page's run: valve misses one frame, and later restarts."""
    log, missed = [], []

    def miss_once(frame_id, data, board):
        if (frame_id, data[1]) == (0x100, 1) and not missed:
            missed.append(data)
            return True
        return False

    crash = {"kind": "crash", "agents": ["valve"], "from_s": 4, "to_s": 4.5}
    running = world(Protocol(network_from(raw)), crash, tap=lambda *frame: log.append(frame))
    running.bus.drop = miss_once
    running.run(6.2)
    return [f"{frame_id:03X}#{data.hex().upper()}" for _, frame_id, data in log]


@pytest.mark.parametrize(
    ("language", "raw", "count"), [("frames", TINY, 6), ("frames-budget", TINY | BUDGET, 1)]
)
def test_the_pages_frames_are_on_the_wire_in_that_order(language, raw, count):
    wire, found = wire_of(raw), blocks(PAGE, language)
    assert len(found) == count
    for block in found:
        rest = iter(wire)
        for line in block.splitlines():
            assert line.split()[0] in rest, line


def fields(data, *widths):
    number, values = int.from_bytes(data, "little"), []
    for width in widths:
        number, value = divmod(number, 1 << width)
        values.append(value)
    return values


class PageListener:
    """Uses only the page and `describe`. It expects a bus that loses nothing."""

    def __init__(self, described):
        self.d, self.by_id = described, {m["id"]: m for m in described["messages"]}
        self.told = {"measurement": defaultdict(dict), "input": defaultdict(dict)}
        self.checks, self.digests, self.pages = [], [], defaultdict(dict)
        self.next_seq, self.seen = Counter(), Counter()
        self.offset_s = self.sync_s = None

    def tick(self, low, bits, time_s):
        latest = math.floor((time_s + self.offset_s) * self.d["rate_hz"]) + 2
        return latest - (latest - low) % (1 << bits)

    def hear(self, time_ns, frame_id, data):
        d, message, time_s = self.d, self.by_id[frame_id], time_ns / 1e9
        kind, sender = message["kind"], message["sender"]
        assert len(data) == message["length"]
        self.seen[kind] += 1
        if kind == "sync":
            tag, _, precise, _, time_us = fields(data, 8, 3, 1, 1, 51)
            assert tag == d["fingerprint"] >> 16
            if precise:
                self.offset_s = (time_us - (time_us >> 50 << 51)) / 1e6 - self.sync_s
            self.sync_s = time_s
        elif kind == "heartbeat":
            seq, low, phase, short, check, health = fields(data, 8, 14, 2, 16, 16, 8)
            assert short == d["fingerprint"] & 0xFFFF
            assert seq == self.next_seq[sender]
            if phase == 2 and not health & 32:
                self.checks.append((self.tick(low, 14, time_s), low, check))
        elif kind != "request":
            seq, low = fields(data, 8, 8)
            assert seq == self.next_seq[sender]
            self.next_seq[sender] = (seq + 1) % 256
            self.take(message, self.tick(low, 8, time_s), data[2:])

    def take(self, message, tick, body):
        kind = message["kind"]
        if kind == "round":
            self.digests.append((tick, fields(body, 8, 24)[1]))
        elif kind == "state":
            self.pages[tick][body[0]] = body[1:]
        else:
            table = self.d["inputs" if kind == "input" else "outputs"]
            channels = [table[i] for i in message["channels"]]
            raws = fields(body, *((c["high"] - c["low"]).bit_length() for c in channels))
            for i, c, raw in zip(message["channels"], channels, raws, strict=True):
                self.told[kind][tick][i] = (raw + c["low"]) * c["resolution"] - c["operating_point"]

    def states(self, ticks):
        """Each tick's estimate, and the inputs held before its input frames."""
        A, B, C, L, x = (np.array(self.d[key]) for key in ("A", "B", "C", "L", "x0"))
        held = [each["safe"] - each["operating_point"] for each in self.d["inputs"]]
        for k in range(ticks):
            x = x + sum(L[:, i] * (y - C[i] @ x) for i, y in self.told["measurement"][k].items())
            yield x, held
            held = [self.told["input"][k].get(i, u) for i, u in enumerate(held)]
            x = A @ x + B @ held


@pytest.mark.parametrize("name", ["tiny", "cube", "batch_reactor"])
def test_a_listener_written_from_the_page_follows_the_agents(name):
    chosen = Protocol(network_from(TINY)) if name == "tiny" else protocol(name)
    described, ticks = describe(chosen), 700
    listener = PageListener(described)
    world(chosen, tap=listener.hear).run(ticks / described["rate_hz"])
    states, n = list(listener.states(ticks)), len(described["states"])
    assert len(listener.checks) > 20 and listener.digests and listener.seen["input"]

    j = np.arange(1, n + 1)
    for tick, t, check in listener.checks:
        weights = ((j * t + j * j) % 257 - 128) / 128
        ours = round(weights @ (states[tick - 4][0] / described["check_units"]))
        assert abs((ours - check + 32768) % 65536 - 32768) <= 1

    for tick, digest in listener.digests:
        x, held = states[tick]
        if len(pages := listener.pages[tick]) == n + len(held):
            packed = b"".join(pages[number] for number in sorted(pages))
            assert zlib.crc32(packed) & 0xFFFFFF == digest
            sent = struct.unpack(f"<{len(pages)}f", packed)
            np.testing.assert_allclose(sent, [*x, *held], rtol=2e-7, atol=1e-12)
            listener.seen["whole state"] += 1
    assert listener.seen["whole state"]
