"""A tick's state as a reset carries it: the estimate, the held inputs, the set-points."""

import math
import struct
import zlib
from collections.abc import Sequence

from ebse_can.core.estimation import Tick, Vector
from ebse_can.wire.messages import DIGEST_BITS

_LARGEST_FLOAT32 = 3e38


def pack(values: Sequence[float | None]) -> bytes:
    """Little-endian 32-bit floats. An input that is not held is the quiet NaN 0x7FC00000."""
    limited = [
        math.nan if v is None or v != v else max(-_LARGEST_FLOAT32, min(_LARGEST_FLOAT32, v))
        for v in values
    ]
    return struct.pack(f"<{len(limited)}f", *limited)


def unpack(packed: bytes) -> Vector:
    return list(struct.unpack(f"<{len(packed) // 4}f", packed))


def digest(packed: bytes) -> int:
    return zlib.crc32(packed) % (1 << DIGEST_BITS)


def state_of(tick: Tick) -> bytes:
    held = tick.reset.held if tick.reset else tick.held
    return pack([*tick.estimate, *held, *tick.setpoints.state])
