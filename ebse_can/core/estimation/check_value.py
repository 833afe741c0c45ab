"""An estimate boiled down to the 16 bits that a heartbeat has room for."""

import math

import numpy as np

from ebse_can.core.estimation.tick import Vector
from ebse_can.network.gains import influence
from ebse_can.network.model import Network
from ebse_can.wire.messages import CHECK_BITS, HEARTBEAT_TICK_BITS

_CHECK_MODULUS = 1 << CHECK_BITS
_CHECK_SLACK = 2
_CHECK_RELATIVE_SLACK = 1e-6  # room for a node that computes in single precision
_WEIGHT_PRIME = 257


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
