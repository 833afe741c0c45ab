"""Steps the shared plant shortly before each tick, so that no measured daemon pays for that.

python -m benchmarks.stepper NET PLANT TICK_0_TIME_S
"""

import math
import sys
import time
from pathlib import Path

from ebse_can.daemon.process import set_priority
from ebse_can.drivers.plant import SharedPlant
from ebse_can.network.build import load_network

_EARLY_S = 0.003


def main(path: str, plant_path: str, zero: str) -> None:
    network = load_network(path)
    plant, zero_s = SharedPlant(network, Path(plant_path), 0), float(zero) - _EARLY_S
    set_priority(10)
    while True:
        tick = max(0, math.ceil((time.monotonic() - zero_s) * network.rate_hz))
        time.sleep(max(0, zero_s + tick / network.rate_hz - time.monotonic()))
        plant.output(tick, 0)


if __name__ == "__main__":
    main(*sys.argv[1:])
