"""One seeded schedule of random faults, and everything that must hold during and after it.

`python -m tests.schedules 0 1000` runs a range of seeds.
"""

import gc
import sys
from collections import deque
from functools import cache

import numpy as np

from ebse_can.core.protocol import Protocol
from ebse_can.sim.faults import Script, random_script
from ebse_can.sim.world import World
from ebse_can.wire.messages import HEARTBEAT_TICK_BITS
from tests.support import REACTOR_BUDGET, TANKS_BUDGET, network_from, protocol, random_raw
from tests.worlds import history_of

FAULTY_TICKS, QUIET_TICKS = 600, 420
SILENCING = ("crash", "stall", "link_down", "bus_off", "full_queue", "sensor")
LONGEST_DELAY_TICKS = 6  # of one delay fault in `random_script`


@cache
def protocols():
    wide = random_raw(5, states=5, agents=3, control=True) | {"protocol": {"heartbeat_s": 2.6}}
    tolerance = {"rule": "budget", "tolerance": {"x0": 0.2, "x2": 0.3}}
    return [
        protocol("cube"),
        protocol("cube_budget"),
        protocol("batch_reactor"),
        protocol("batch_reactor", trigger=REACTOR_BUDGET),
        protocol("two_tanks"),
        protocol("two_tanks", trigger=TANKS_BUDGET),
        protocol("rav4", simulation={"measurement_noise": [0.2] * 6}),
        protocol("rav4_budget", simulation={"measurement_noise": [0.2] * 6}),
        Protocol(network_from(wide)),
        Protocol(network_from(random_raw(6, 12, 4, False) | {"trigger": tolerance})),
        protocol("batch_reactor", bus={"bitrate": 125_000}),
    ]


def objects_in(agent):
    """How many objects an agent holds on to, beyond what the network's agents share."""
    shared = _reachable(agent.protocol, set())
    return len(_reachable(agent, shared))


def _reachable(root, known):
    seen, todo = set(), [root]
    while todo:
        each = todo.pop()
        ours = type(each).__module__.startswith("ebse_can")
        if id(each) in seen or id(each) in known:
            continue
        if ours or isinstance(each, list | tuple | dict | set | deque):
            seen.add(id(each))
            todo += gc.get_referents(each)
    return seen


class LagWatch:
    """Fails when an agent claims the guarantee for longer than the stated lag after a fault."""

    def __init__(self, world):
        self.world, self.schedule = world, world.protocol.schedule
        self.since, self.apart_since = {}, {}
        self.units = np.array(world.protocol.check.units)
        self.checked = 0
        world.on_close = self.on_close

    def on_close(self, board):
        world, tick = self.world, self.world.tick
        delays = sum(f.kind in ("delay", "reorder") for f in world.script.faults)
        lag = self.schedule.timeout_ticks + 2 + delays * LONGEST_DELAY_TICKS
        claims = board.agent.status.guaranteed
        for other in world.boards:
            kinds = [k for k in SILENCING if other.faults[k]]
            silent = other.member.speaks and (
                other.side != board.side
                or (kinds and (other.member.sensors or kinds != ["sensor"]))
            )
            key = board.member.rank, other.member.rank
            if not silent:
                self.since.pop(key, None)
            elif tick - self.since.setdefault(key, tick) > lag:
                self.checked += 1
                assert not claims, f"{key} claims the guarantee at {tick} despite {kinds}"
            if claims and self._both_claim_but_differ(board.agent, other.agent):
                assert tick - self.apart_since.setdefault(key, tick) <= 2 * lag, f"{key} at {tick}"
            elif not claims or other.agent is None or other.agent.tick == board.agent.tick:
                self.apart_since.pop(key, None)

    def _both_claim_but_differ(self, one, other):
        if other is None or not other.status.guaranteed:
            return False
        number = one.tick - 10
        ticks = [history_of(a).ticks.get(number) for a in (one, other)]
        if None in ticks or not all(hasattr(tick, "estimate") for tick in ticks):
            return False
        return (np.abs(np.subtract(ticks[0].estimate, ticks[1].estimate)) > 200 * self.units).any()


def run_schedule(seed):
    """Return the lag checks made, and the summary."""
    chosen = protocols()[seed % len(protocols())]
    network, schedule = chosen.network, chosen.schedule
    script = random_script(network, seed, FAULTY_TICKS / network.rate_hz)
    # The 8-bit counters wrap in every schedule. Some wait until the 14-bit ones are about to.
    start = (1 << HEARTBEAT_TICK_BITS) - FAULTY_TICKS // 2 if seed % 50 == 4 else 0
    shift_s = start / network.rate_hz
    faults = [
        f.model_copy(update={"from_s": f.from_s + shift_s, "to_s": f.to_s + shift_s})
        for f in script.faults
    ]
    world = World(chosen, seed, Script(clocks=script.clocks, faults=faults))
    watch = LagWatch(world)
    quiet = max(QUIET_TICKS, 5 * schedule.timeout_ticks)
    most_objects = 1000 + schedule.history_ticks * (20 + 6 * len(network.agents))
    for ticks in (FAULTY_TICKS // 2, FAULTY_TICKS, FAULTY_TICKS + quiet):
        world.run((start + ticks) / network.rate_hz)
        for board in world.boards:
            assert not board.agent or objects_in(board.agent) < most_objects

    agents = [board.agent for board in world.boards]
    assert all(agents), "an agent is still refused"
    assert len({agent.diagnostics().master for agent in agents}) == 1
    assert max(a.tick for a in agents) - min(a.tick for a in agents) <= 1
    # A plant that fell over during the faults stays out of its sensors' range.
    reasons = {fault.reason for agent in agents for fault in agent.status.faults}
    assert reasons <= {"settling", "sensor_out_of_range"}, reasons
    number = min(agent.tick for agent in agents) - 1
    estimates = np.array([history_of(a).ticks[number].estimate for a in agents])
    assert (np.ptp(estimates, axis=0) <= 10 * watch.units + 1e-6 * np.abs(estimates[0])).all()
    return watch.checked, world.finish()


def main(first, last):
    failed = 0
    for seed in range(first, last):
        try:
            run_schedule(seed)
        except Exception as error:  # report every failing seed, not just the first
            failed += 1
            frame = error.__traceback__
            while frame.tb_next:
                frame = frame.tb_next
            place = f"{frame.tb_frame.f_code.co_name}:{frame.tb_lineno}"
            print(f"seed {seed}: {place}: {error!r}", flush=True)
    print(f"{last - first - failed} passed, {failed} failed")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
