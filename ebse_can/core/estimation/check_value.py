"""An estimate boiled down to the 16 bits that a heartbeat has room for."""

import math

import numpy as np

from ebse_can.core.estimation.bounds import spread
from ebse_can.core.estimation.tick import Tick, Vector
from ebse_can.network.model import Network
from ebse_can.wire.messages import CHECK_BITS, HEARTBEAT_TICK_BITS

_CHECK_MODULUS = 1 << CHECK_BITS
_CHECK_SLACK = 2
_CHECK_RELATIVE_SLACK = 1e-6  # room for a node that computes in single precision
_WEIGHT_PRIME = 257
_LATCH_UNIT = 0.125


def _values(tick: Tick) -> Vector:
    return tick.estimate + tick.setpoints.state


class CheckValue:
    """A weighted sum of the states and set-points, in units of what a count on the wire does.

    Unlike a hash it can be compared with a tolerance. The weights change with the tick, so that
    no difference stays hidden.
    """

    def __init__(self, network: Network) -> None:
        outputs, inputs = ([c.resolution for c in cs] for cs in (network.outputs, network.inputs))
        # A power of two, so that all processors arrive at the same unit.
        self.units = [
            2.0 ** math.floor(math.log2(each) - 1.3) if each > 1e-15 else 1.0
            for each in spread(network, dict(enumerate(outputs)), dict(enumerate(inputs)))
        ]
        channels = 2 * [each.channel for each in network.setpoints]
        channels += [network.outputs[i] for _, i, _ in network.geared]
        setpoints = [2.0 ** math.floor(math.log2(each.resolution) - 3.3) for each in channels]
        self.all_units = np.array(
            self.units + setpoints + [_LATCH_UNIT] * network.file.safety.latch
        )
        stamp, j = np.ogrid[:_WEIGHT_PRIME, 1 : len(self.all_units) + 1]
        self._weights = ((j * stamp + j * j) % _WEIGHT_PRIME - 128) / 128 / self.all_units

    def of(self, tick: Tick, stamp: int) -> int:
        """`stamp` is the tick of the heartbeat that carries the value."""
        weights = self._weights[stamp % (1 << HEARTBEAT_TICK_BITS) % _WEIGHT_PRIME]
        return round(float(weights.dot(_values(tick)))) % _CHECK_MODULUS

    def matches(self, tick: Tick, stamp: int, theirs: int) -> bool:
        half = _CHECK_MODULUS // 2
        apart = abs((self.of(tick, stamp) - theirs + half) % _CHECK_MODULUS - half)
        if apart <= _CHECK_SLACK:
            return True
        size = float((np.abs(_values(tick)) / self.all_units).sum())
        return apart <= _CHECK_SLACK + min(_CHECK_RELATIVE_SLACK * size, half / 64)
