"""The bxCAN port in an emulator, against the registers as ST's manual RM0090 describes them."""

import struct

import pytest

from benchmarks.cortex import COMPILER, FLAGS, Chip
from ebse_can.firmware.library import Library
from ebse_can.wire.messages import Kind, Phase
from tests.firmware.support import WARNINGS, in_c, library_of, needs, run, zones
from tests.worlds import world

pytestmark = needs("cc", COMPILER)
PAGE, CAN1 = 0x4000_6000, 0x400
MCR, MSR, TSR, RF0R, IER, BTR, TX, RX, FMR = 0, 4, 8, 0xC, 0x14, 0x1C, 0x180, 0x1B0, 0x200
FM1R, FS1R, FFA1R, FA1R, F0R1, F0R2 = 0x204, 0x20C, 0x214, 0x21C, 0x240, 0x244


class Peripheral:
    """It sleeps after a reset, and takes its bit timing only while it is being initialized."""

    def __init__(self, chosen):
        self.registers, self.waiting, self.done, self.fifo = {MCR: 0x10002, FMR: 1}, [], 0, []
        self.extended, self.now_us = chosen.network.file.bus.extended_ids, 0
        library = Library(chosen, chosen.network.agents[-1], double=False)
        self.chip = Chip(library, ["ports/stm32_bxcan", "ports/board"], ["board_micros"])
        self.chip.stand_ins["board_micros"] = lambda *_: self.now_us
        self.chip.map_registers(PAGE, 0x1000, self._read, None, self._write, None)

    def _read(self, _, offset, *__):
        offset -= CAN1
        if RX <= offset < RX + 16:
            return self.fifo[0][(offset - RX) // 4]
        empty = sum(1 << 26 + box for box in range(3) if box not in self.waiting)
        live = {MSR: self.registers[MCR] & 3, TSR: empty | self.done, RF0R: len(self.fifo)}
        return live.get(offset, self.registers.get(offset, 0))

    def _write(self, _, offset, __, value, ___):
        offset -= CAN1
        if offset == TSR:
            self.done &= ~((value & 0x010101) * 0xF)
        elif offset == RF0R:
            del self.fifo[: bool(value & 0x20)]
        elif TX <= offset < RX and (offset - TX) // 16 in self.waiting:
            return  # a pending mailbox is write-protected
        elif offset != BTR or self.registers[MCR] & 3 == 1:
            self.registers[offset] = value
            if TX <= offset < RX and not offset % 16 and value & 1:
                self.waiting.append((offset - TX) // 16)

    def hear(self, frame_id, data, remote=False):
        word = (frame_id << 3 | 4 if self.extended else frame_id << 21) | 2 * remote
        ours = self.registers
        assert [ours[each] for each in (FMR, FM1R, FS1R, FFA1R, FA1R)] == [0, 0, 1, 0, 1]
        if not (word ^ ours[F0R1]) & ours[F0R2]:
            stamp = 0xBEEF << 16
            self.fifo.append((word, stamp | len(data), *struct.unpack("<II", data.ljust(8, b"?"))))
            self.chip.call("bxcan_interrupt")

    def send(self):
        while self.waiting:
            box = self.waiting.pop(0)
            word, length, *data = (self.registers[TX + 16 * box + 4 * i] for i in range(4))
            assert bool(word & 4) == self.extended and not word & 2
            self.done |= 3 << 8 * box
            self.chip.call("bxcan_interrupt")
            yield word >> (3 if self.extended else 21), struct.pack("<II", *data)[:length]


def test_it_cross_compiles_without_a_warning_but_not_for_can_fd(folder):
    library_of("cube_budget").write(folder)
    command = COMPILER, *FLAGS, *WARNINGS, "-I.", "-c", "ports/stm32_bxcan.c", "ports/board.c"
    run(*command, folder=folder)
    library_of("cube_fd").write(folder)
    with pytest.raises(AssertionError, match="bxCAN has no CAN FD"):
        run(*command, folder=folder)


def test_it_sets_the_bit_rate_exactly_or_refuses():
    can = Peripheral(zones())
    for clock_hz in (8_000_000, 36_000_000, 42_000_000, 45_000_000, 54_000_000, 80_000_000):
        assert can.chip.call("bxcan_start", PAGE + CAN1, clock_hz, 1)
        timing = can.registers[BTR]
        prescaler, before, after = (
            (timing & 0x3FF) + 1,
            (timing >> 16 & 15) + 2,
            (timing >> 20 & 7) + 1,
        )
        assert clock_hz / prescaler / (before + after) == 500_000
        assert 0.83 < before / (before + after) < 0.91
        assert (can.registers[MCR], can.registers[IER]) == (0x44, 3)
    assert not can.chip.call("bxcan_start", PAGE + CAN1, 11_059_200, 1)


@pytest.mark.parametrize("bus", [{}, {"extended_ids": True, "first_id": 0x1F000}])
def test_it_takes_the_time_and_keeps_the_estimate_of_a_recorded_network(bus):
    chosen, heard, sent = zones(bus={"bitrate": 500_000} | bus), [], []
    world(chosen, tap=lambda *frame: heard.append(frame), **in_c(chosen)).run(4)
    can = Peripheral(chosen)
    assert can.chip.call("bxcan_start", PAGE + CAN1, 42_000_000, 1)
    for time_ns, frame_id, data in heard:
        while can.now_us < time_ns // 1000:
            can.now_us = min(can.now_us + 5000, time_ns // 1000)
            can.chip.call("bxcan_step")
            sent += can.send()
        if chosen.by_id[frame_id].sender != 2:
            can.hear(frame_id, b"", remote=True)
            can.hear(frame_id, data)

    def heartbeats(frames):
        messages = ((chosen.by_id[frame_id], data) for *_, frame_id, data in frames)
        ours = (each for each in messages if (each[0].kind, each[0].sender) == (Kind.HEARTBEAT, 2))
        beats = (chosen.codec.decode(*each) for each in ours)
        return {
            beat.tick: beat for beat in beats if beat.phase == Phase.RUNNING and 10 < beat.tick < 99
        }

    assert len(heartbeats(sent)) >= 2
    assert heartbeats(sent) == heartbeats(heard)

    def later(*_):
        can.now_us += 1000
        return can.now_us

    can.chip.stand_ins["board_micros"] = later
    can.chip.call("bxcan_leave")  # it gives up, since nothing leaves meanwhile
    ((frame_id, data),) = can.send()
    assert chosen.codec.decode(chosen.by_id[frame_id], data).phase == Phase.LEAVING
