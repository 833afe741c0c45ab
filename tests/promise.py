"""The promise: an estimate that is published as guaranteed is within the bound.

The one exception is the lag of docs/method.md, before an agent can know that a frame is missing.
"""

import numpy as np

from ebse_can.core.estimation import state_bounds

LONGEST_DELAY_TICKS = 6  # of one delay fault in `random_script`
# Ticks after a short fault's end until it shows. None: with the sender's next heartbeat.
SILENCING = {
    "stall": 3, "crash": 14, "link_down": None, "bus_off": None, "full_queue": None,
    "partition": None, "burst": None,
}  # fmt: skip
PER_FRAME = ("loss", "delay", "reorder", "load")  # each frame may be the first one to be missed


def lag_ticks(protocol, faults):
    delays = sum(fault.kind in ("delay", "reorder") for fault in faults)
    return protocol.schedule.timeout_ticks + 2 + delays * LONGEST_DELAY_TICKS


def unknowable(protocol, faults, ticks):
    """The ticks at which a frame can be missing with nobody the wiser."""
    lag, rate = lag_ticks(protocol, faults), protocol.network.rate_hz
    excused = np.zeros(ticks, dtype=bool)
    for fault in faults:
        start = int(fault.from_s * rate)
        end = ticks if fault.to_s is None else int(fault.to_s * rate) + 1
        if fault.kind in SILENCING:
            shows = SILENCING[fault.kind]
            last = start + lag if end - start > lag else end + (lag if shows is None else shows)
        elif fault.kind in PER_FRAME:
            last = end + lag
        elif fault.kind == "garbage":
            last = end + 2 * lag
        else:
            last = start + 2 if fault.kind == "sensor" else -1
        excused[start : last + 1] = True
    return excused


def excess(protocol, blocks):
    """By tick and agent: the distance in bounds, where the status said that it was within them."""
    central, estimates, sure = (
        np.concatenate([getattr(block, key) for block in blocks])
        for key in ("central", "estimates", "guaranteed")
    )
    network = protocol.network
    bounds = np.array([np.inf if b is None else b for b in state_bounds(network).values()])
    # A reset rounds the estimate to 32-bit floats.
    rounding = 1e-3 * np.array(protocol.check.units[: len(bounds)])
    rounding = rounding + 1e-6 * np.abs(central - network.operating_point).max(axis=0)
    distance = np.abs(estimates - central[:, None]) / (bounds * (1 + 1e-6) + rounding)
    return np.where(sure > 0, distance.max(axis=2), 0.0)


def check_promise(protocol, faults, blocks):
    """Return how many estimates were held to it."""
    over = excess(protocol, blocks)
    excused = unknowable(protocol, faults, len(over))
    broken = np.argwhere((over > 1) & ~excused[:, None])
    assert not len(broken), f"tick, agent {broken[0]}: {over[tuple(broken[0])]:.4g} bounds off"
    for agent, column in enumerate((over > 1).T):
        edges = np.flatnonzero(np.diff(np.concatenate([[0], column, [0]])))
        longest = max(np.diff(edges)[::2], default=0)
        assert longest <= 2 * lag_ticks(protocol, faults), f"agent {agent}: off for {longest} ticks"
    return int((over[~excused] > 0).sum())
