"""The local bus at a bit rate."""

import contextlib
import random
import time
from itertools import pairwise
from statistics import median

import can
import pytest

from ebse_can.bus.arbitration import Wire
from ebse_can.bus.links import open_link
from ebse_can.bus.local import LocalBus
from ebse_can.bus.records import EXTENDED, FD, RECORD, REMOTE
from ebse_can.demo.fleet import local_bus
from ebse_can.network.schema import BusTable
from ebse_can.wire.frame import frame_ns
from tests.daemons import until
from tests.support import cli

BUS = BusTable(bitrate=125_000)
FRAME_NS = 135 * 8000


def record(word, length=8, flags=0):
    return RECORD.pack(0, word, length, flags, b"")


def ended(wire, now_ns):
    return [(RECORD.unpack(frame)[1], end_ns) for _, frame, end_ns in wire.advance(now_ns)]


def test_a_sender_keeps_its_order_and_the_lowest_id_wins_among_senders():
    wire = Wire(BUS.bitrate)
    for sender, word in (("a", 0x300), ("a", 0x100), ("b", 0x200), ("b", 0x400)):
        wire.offer(sender, record(word), 0)
    assert ended(wire, FRAME_NS - 1) == []
    assert wire.due_ns == FRAME_NS
    wire.offer("c", record(0x001), FRAME_NS - 1)  # it cannot interrupt, but is next
    order = [0x200, 0x001, 0x300, 0x100, 0x400]
    assert ended(wire, 10**9) == [(word, n * FRAME_NS) for n, word in enumerate(order, start=1)]
    assert wire.due_ns is None


def test_arbitration_goes_by_the_bits_on_the_wire():
    order = [0x0FF << 18 | 5 | EXTENDED, 0x100, 0x100 | REMOTE, 0x100 << 18 | EXTENDED, 0x101]
    wire = Wire(BUS.bitrate)
    for word in reversed(order):
        wire.offer(word, record(word), 0)
    assert [word for word, _ in ended(wire, 10**9)] == order


def test_an_fd_frame_takes_what_the_schedule_allows_it():
    wire = Wire(500_000, 2e6)
    wire.offer("a", record(1, 17, FD), 7)
    assert ended(wire, 10**9) == [(1, 7 + frame_ns(20, BusTable(fd=True, data_bitrate=2e6)))]


@pytest.mark.parametrize("seed", range(3))
def test_a_hub_that_wakes_late_gives_the_same_order_and_stamps(seed):
    rng, prompt, late, seen = random.Random(seed), Wire(BUS.bitrate), Wire(BUS.bitrate), []
    for now_ns in sorted(rng.sample(range(200 * FRAME_NS), 200)):
        sender, frame = rng.randrange(6), record(rng.randrange(0x800), rng.randrange(9))
        for wire in (prompt, late):
            wire.offer(sender, frame, now_ns)
        seen += ended(prompt, now_ns)
    assert seen + ended(prompt, 10**12) == ended(late, 10**12)


async def test_the_hub_echoes_a_frame_at_its_end_and_holds_back_a_flood(folder):
    with local_bus(folder, BUS.bitrate) as channel:
        sender, hearer = (open_link(channel, None, BUS, range(0x800)) for _ in range(2))
        began_ns, echoes, heard = time.time_ns(), [], []
        for number in range(100):
            assert sender.send(0x200 - number, bytes(8))
        await until(lambda: heard.extend(hearer.drain()) or len(heard) == 100, "all frames")
        assert time.time_ns() >= heard[-1][2] >= began_ns + 100 * FRAME_NS
        assert [each[0] for each in heard] == list(range(0x200, 0x200 - 100, -1))
        assert median(b[2] - a[2] for a, b in pairwise(heard)) > 0.99 * FRAME_NS
        await until(lambda: echoes.extend(sender.drain()) or len(echoes) == 100, "all echoes")
        assert echoes == [(*each[:3], True) for each in heard]

        assert hearer.send(0x123, b"last")
        hearer.close()
        assert (await until(sender.drain, "a leaver's last frame"))[0][:2] == (0x123, b"last")
        sender.close()

        taken = 0
        with LocalBus(channel) as flood, contextlib.suppress(can.CanError):
            while taken < 20_000:
                flood.send(can.Message(arbitration_id=1, data=bytes(8)))
                taken += 1
        assert taken < 20_000


def test_a_data_bit_rate_needs_a_bit_rate(folder):
    assert "--bitrate too" in cli("bus", folder / "bus", "--data-bitrate=2e6", status=2).stderr
