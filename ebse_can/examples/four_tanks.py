"""The four tanks as they really drain, for `--plant ebse_can.examples.four_tanks:FourTanks`.

The equations and figures are those of K. H. Johansson, "The quadruple-tank process", IEEE Trans.
Control Systems Technology 8(3), 2000, at the minimum-phase point.
"""

import math
from collections.abc import Sequence

GRAVITY = 981.0  # cm/s²
AREAS = 28.0, 32.0, 28.0, 32.0  # cm²
OUTLETS = 0.071, 0.057, 0.071, 0.057  # cm²
PUMPS = 3.33, 3.35  # cm³ per volt and second
VALVES = 0.7, 0.6  # the part of each pump's flow that goes to its lower tank


class FourTanks:
    def derivative(self, t: float, x: Sequence[float], u: Sequence[float]) -> list[float]:
        """How fast the levels x rise, in cm/s, with the pumps at u volts."""
        out = [a * math.sqrt(2 * GRAVITY * max(h, 0.0)) for a, h in zip(OUTLETS, x, strict=True)]
        left, right = PUMPS[0] * u[0], PUMPS[1] * u[1]
        flows = [
            VALVES[0] * left + out[2] - out[0],
            VALVES[1] * right + out[3] - out[1],
            (1 - VALVES[1]) * right - out[2],
            (1 - VALVES[0]) * left - out[3],
        ]
        return [flow / area for flow, area in zip(flows, AREAS, strict=True)]
