"""An estimate as the wire carries it: whole in a reset, and as a check value in a heartbeat."""

import math
import struct
import zlib
from collections.abc import Sequence

import numpy as np

from ebse_can.core.tick import Vector
from ebse_can.network.gains import influence
from ebse_can.network.model import Network
from ebse_can.wire.messages import CHECK_BITS, DIGEST_BITS, HEARTBEAT_TICK_BITS

_LARGEST_FLOAT32 = 3e38
_FLOAT32_STEP = 2.0**-23
_CHECK_MODULUS = 1 << CHECK_BITS
_CHECK_SLACK = 2
_CHECK_RELATIVE_SLACK = 1e-6  # room for a node that computes in single precision
_WEIGHT_PRIME = 257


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


def is_rounding(before: Vector, after: Vector) -> bool:
    """Whether a reset moved an estimate by no more than the wire's precision."""
    return all(
        abs(a - b) <= _FLOAT32_STEP * abs(a) + 1e-37 for a, b in zip(before, after, strict=True)
    )


class CheckValue:
    """A weighted sum of the states, in units of what one count on the wire does to each.

    Unlike a hash it can be compared with a tolerance. The weights change with the tick, so that
    no difference stays hidden.
    """

    def __init__(self, network: Network) -> None:
        gain = np.hstack(
            [
                network.L * [each.resolution for each in network.outputs],
                network.input_error_gain * [each.resolution for each in network.inputs],
            ]
        )
        # A power of two, so that all processors arrive at the same unit.
        self.units = [
            2.0 ** math.floor(math.log2(spread) - 1.3) if spread > 1e-15 else 1.0
            for spread in influence(network.error_dynamics, gain)
        ]

    def of(self, estimate: Vector, stamp: int) -> int:
        """`stamp` is the tick of the heartbeat that carries the value."""
        stamp %= 1 << HEARTBEAT_TICK_BITS
        total = sum(
            [
                ((j * stamp + j * j) % _WEIGHT_PRIME - 128) / 128 * x / unit
                for j, (x, unit) in enumerate(zip(estimate, self.units, strict=True), start=1)
            ]
        )
        return round(total) % _CHECK_MODULUS

    def matches(self, estimate: Vector, stamp: int, theirs: int) -> bool:
        half = _CHECK_MODULUS // 2
        apart = abs((self.of(estimate, stamp) - theirs + half) % _CHECK_MODULUS - half)
        if apart <= _CHECK_SLACK:
            return True
        size = sum(abs(x) / unit for x, unit in zip(estimate, self.units, strict=True))
        return apart <= _CHECK_SLACK + min(_CHECK_RELATIVE_SLACK * size, half / 64)
