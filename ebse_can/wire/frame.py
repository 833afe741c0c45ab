"""CAN frames, and how long they occupy the bus."""

from typing import NamedTuple, TypeAlias

from ebse_can.network.schema import BusTable

FD_LENGTHS = (0, 1, 2, 3, 4, 5, 6, 7, 8, 12, 16, 20, 24, 32, 48, 64)

Arrival: TypeAlias = tuple[int, bytes, int, bool]
"""A frame as the core takes it: ID, data, local stamp in ns, and whether it is our own echo."""


class Frame(NamedTuple):
    """Any frame, as logs and the tools that watch a bus see it."""

    time_s: float
    id: int
    data: bytes
    extended: bool = False
    fd: bool = False
    error: bool = False
    remote: bool = False
    channel: str = ""  # as its log names it; empty where the log does not say


def padded_length(length: int) -> int:
    return next(each for each in FD_LENGTHS if each >= length)


def frame_bits(length: int, extended: bool, fd: bool) -> tuple[int, int]:
    """The most bits that a frame takes, stuffing and gap included: nominal, and data phase."""
    if not fd:
        return (80 if extended else 55) + 10 * length, 0
    arbitration = 36 if extended else 17  # start of frame to BRS
    stuffed = arbitration + 5 + 8 * length  # ESI, DLC and data are stuffed with it
    early_stuff = (arbitration - 1) // 4
    checksum = 4 + (17 + 6 if length <= 16 else 21 + 7)  # stuff count, CRC, fixed stuff bits
    tail = 13  # CRC delimiter, ACK, end of frame and intermission
    data_phase = stuffed - arbitration + (stuffed - 1) // 4 - early_stuff + checksum
    return arbitration + early_stuff + tail, data_phase


def frame_ns(length: int, bus: BusTable) -> int:
    """The longest time that one of the network's frames takes."""
    nominal, fast = frame_bits(length, bus.extended_ids, bus.fd)
    return round(1e9 * (nominal / bus.bitrate + fast / (bus.data_bitrate or bus.bitrate)))
