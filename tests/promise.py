"""The promise: an estimate that is published as guaranteed is within the bound.

The one exception is the lag of docs/status.md, before an agent can know that a frame is missing.

The second promise is about the plant: a fault that has been noticed moves no input further than the
same sensor's silence would.
"""

import math
import random
from itertools import permutations

import numpy as np

from ebse_can.core.estimation import state_bounds
from ebse_can.sim.faults import Script, lying_sensor
from ebse_can.sim.world import World

FIRMWARE_UNITS = 1  # of a check value: what rounding in single precision may add
LONGEST_DELAY_TICKS = 6  # of one delay fault in `random_script`
# Ticks after a short fault's end until it shows. None: with the sender's next heartbeat.
SILENCING = {
    "stall": 3, "crash": 14, "link_down": None, "bus_off": None, "full_queue": None,
    "partition": None, "burst": None,
}  # fmt: skip
CUTTING = ("link_down", "bus_off", "full_queue", "partition", "burst")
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


def died_unheard(protocol, faults):
    """Whether a board may have run on unheard, and then died before a reset could show the result.

    To the others that looks like a death at the cut, so a wider bound can be too small.
    """
    rejoin_s = protocol.schedule.rejoin_ticks / protocol.network.rate_hz
    return any(
        cut.from_s < crash.from_s < (cut.to_s or math.inf) + rejoin_s
        for crash, cut in permutations(faults, 2)
        if crash.kind == "crash" and cut.kind in CUTTING
    )


def lied_unheard(protocol, faults, ticks):
    """The ticks from the death of a board whose sensor spiked while it may have been unheard.

    The centralized observer took those readings, of any size, and no survivor ever saw a trace.
    """
    deaths_s = [
        crash.from_s
        for spike, cut, crash in permutations(faults, 3)
        if (spike.kind, crash.kind) == ("spike", "crash") and died_unheard(protocol, [cut, crash])
        if max(spike.from_s, cut.from_s) < min(spike.to_s, cut.to_s, crash.from_s)
        if set(spike.agents) & set(crash.agents)
    ]
    return np.arange(ticks) > min(deaths_s, default=math.inf) * protocol.network.rate_hz


def lost_count(protocol, blocks):
    """The ticks from when the centralized observer has a shaft half a turn a tick off its speed.

    False readings can leave it a whole turn a tick off for good, and it then is no reference.
    """
    network = protocol.network
    true, central = (
        np.concatenate([getattr(b, key) for b in blocks]) for key in ("true", "central")
    )
    n = len(network.states)
    wrapping = [i for i, output in enumerate(network.outputs) if output.turn]
    moves = (central - true) @ (network.C[wrapping, :n] @ (network.A[:n, :n] - np.eye(n))).T
    turns = np.array([network.outputs[i].turn for i in wrapping])
    return np.logical_or.accumulate((np.abs(moves) > turns / 2).any(axis=1))


def says_sensor_failed(board):
    """Or that the loop carries on without one."""
    noticed = "sensor_failed", "sensor_out_of_range", "degraded"
    return any(
        f.reason in noticed and f.agent == board.member.name for f in board.agent.status.faults
    )


class Claims:
    """What agents published beside the guarantee: wider bounds, failures of their sensors, and
    that check values disagree."""

    def __init__(self):
        self.factors, self.noticed_ticks, self._failed = {}, [], {}
        self.mismatch_ticks, self._mismatches = [], {}

    def on_close(self, board):
        if board.row is None:
            return
        if board.agent.status.faults and (settling := board.agent.settling):
            self.factors[board.row.tick, board.member.rank] = settling.factor
        if (failed := board.agent.failed_groups) & ~self._failed.get(board, 0):
            self.noticed_ticks.append(board.row.tick)
        self._failed[board] = failed
        if (mismatches := board.agent.counts["check_mismatches"]) > self._mismatches.get(board, 0):
            self.mismatch_ticks.append(board.row.tick)
        self._mismatches[board] = mismatches


def excess(protocol, blocks, claims=None):
    """By tick and agent: the distance, as a share of what the agent said that it was within."""
    central, estimates, sure = (
        np.concatenate([getattr(block, key) for block in blocks])
        for key in ("central", "estimates", "guaranteed")
    )
    network = protocol.network
    bounds = np.array([np.inf if b is None else b for b in state_bounds(network).values()])
    # A reset rounds the estimate to 32-bit floats.
    rounding = 1e-3 * np.array(protocol.check.units[: len(bounds)])
    rounding = rounding + 1e-6 * np.abs(central - network.operating_point).max(axis=0)
    rounding = rounding + FIRMWARE_UNITS * bool(network.followers) * np.array(
        protocol.check.units[: len(bounds)]
    )
    distance = np.abs(estimates - central[:, None]) / (bounds * (1 + 1e-6) + rounding)
    claimed = np.where(sure > 0, 1.0, np.inf)
    for place, factor in claims.factors.items() if claims else ():
        claimed[place] = factor
    return np.where(np.isfinite(claimed), distance.max(axis=2) / claimed, 0.0)


def check_promise(protocol, faults, blocks, claims=None):
    """Return how many estimates were held to it."""
    over = excess(protocol, blocks, None if died_unheard(protocol, faults) else claims)
    over[lost_count(protocol, blocks) | lied_unheard(protocol, faults, len(over))] = 0
    excused = unknowable(protocol, faults, len(over))
    for tick in claims.noticed_ticks if claims else ():
        excused[tick : tick + 3] = True  # until the others hear of it
    # A foreign frame can leave a difference that is too small for the check values at first.
    foreign_s = min((f.from_s for f in faults if f.kind == "garbage"), default=math.inf)
    for tick in claims.mismatch_ticks if claims else ():
        if tick > foreign_s * protocol.network.rate_hz:
            excused[tick : tick + lag_ticks(protocol, faults)] = True
    broken = np.argwhere((over > 1) & ~excused[:, None])
    assert not len(broken), f"tick, agent {broken[0]}: {over[tuple(broken[0])]:.4g} bounds off"
    for agent, column in enumerate((over > 1).T):
        edges = np.flatnonzero(np.diff(np.concatenate([[0], column, [0]])))
        longest = max(np.diff(edges)[::2], default=0)
        assert longest <= 2 * lag_ticks(protocol, faults), f"agent {agent}: off for {longest} ticks"
    return int((over[~excused] > 0).sum())


def check_second_promise(protocol, seed, ticks, firmware=None):
    """Run with a sensor that lies, and again with it silent wherever that was noticed.

    Return at how many ticks it was.
    """
    network, noticed = protocol.network, set()
    fault = lying_sensor(network, random.Random(f"lies {seed}"), ticks / network.rate_hz)
    liar = network.agent(fault.agents[0])
    struck = [
        place for place, i in enumerate(liar.outputs) if network.outputs[i].name in fault.outputs
    ]

    def inputs_of(silenced):
        world, applied = World(protocol, seed, Script(faults=[fault]), firmware=firmware or {}), {}
        lied = set()
        lie = world._sensor_faults.apply

        def read(values, board, tick, faults):
            lie(values, board, tick, faults)
            if board.faults[fault.kind]:
                lied.add((board, tick))
            for place in struck if board.member is liar and tick in silenced else ():
                values[place] = math.nan

        def on_close(board):
            for i, value in board.agent.applied.items():
                applied[board.agent.tick, i] = value
            if (board, board.agent.tick) in lied and not silenced and says_sensor_failed(board):
                noticed.add(board.agent.tick)

        world._sensor_faults.apply, world.on_close = read, on_close
        world.run(1.5 * ticks / network.rate_hz)
        return applied

    lying = inputs_of(())
    silent = inputs_of(noticed) if noticed else lying
    apart = max(abs(lying[key] - silent[key]) for key in lying.keys() & silent.keys())
    assert apart == 0, f"{fault.kind} of {fault.outputs} moved an input by {apart:.3g} more"
    return len(noticed)
