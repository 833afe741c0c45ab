"""Shorthand for simulations."""

import numpy as np

from ebse_can.sim.faults import Fault, Script
from ebse_can.sim.world import World


def world(protocol, *faults, seed=0, clocks=None, **options):
    script = Script(clocks=clocks, faults=[Fault(**fault) for fault in faults])
    return World(protocol, seed, script, **options)


def traced(protocol, seconds, *faults, **options):
    """Run, and return the summary with the true, central and acted estimates by tick."""
    blocks = []
    running = world(protocol, *faults, sinks=[blocks.append], **options)
    running.run(seconds)
    summary = running.finish()
    for key in ("true", "central", "estimates"):
        summary[key] = np.concatenate([getattr(block, key) for block in blocks])
    summary["sure"] = np.concatenate([block.guaranteed for block in blocks]) > 0
    summary["blocks"] = blocks
    return summary


def agent(running, name):
    return next(board.agent for board in running.boards if board.member.name == name)


def replica_of(each):
    return each._epoch.replica


def history_of(each):
    return replica_of(each).history


def estimates_at(running, tick):
    """As the living agents' histories have them now."""
    return np.array([history_of(b.agent).at(tick).estimate for b in running.boards if b.agent])


def apart(running):
    return np.ptp(estimates_at(running, running.tick - 1), axis=0).max()


def reasons(each):
    return {fault.reason.value for fault in each.status.faults}


def run_until(running, condition, most_ticks=1000):
    """Go on tick by tick, and return how many it took."""
    start = running.tick
    while not condition():
        assert running.tick - start < most_ticks, "it never happened"
        running.run((running.tick + 2) / running.protocol.network.rate_hz)
    return running.tick - start
