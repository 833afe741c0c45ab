import numpy as np
import pytest

from ebse_can.core.protocol import Protocol
from ebse_can.sim.faults import Fault
from ebse_can.wire.messages import Kind
from tests.support import REACTOR_BUDGET, network_from, protocol, random_raw
from tests.worlds import apart, estimates_at, history_of, reasons, run_until, world

QUIET = {"period_s": 2, "on_demand": False}


def disturb(running, size=1e-3):
    """Give every agent a different estimate, as the paper's d_i would."""
    rng = np.random.default_rng(0)
    for board in running.boards:
        history = history_of(board.agent)
        history.replay()
        tick = history.ticks[history.now]
        tick.prior = (tick.prior + size * rng.normal(size=len(tick.prior))).tolist()
        history._redo = 2 * history.now + 1


def disturbed(chosen, **options):
    """A world in which the agents differ, one tick before the reset at tick 120."""
    running = world(chosen, **options)
    running.run(119 / 60)
    disturb(running)
    return running


def big(bus):
    return Protocol(network_from(random_raw(2, 40, 3, radius=0.99) | {"reset": QUIET, "bus": bus}))


@pytest.mark.parametrize(
    "make",
    [
        lambda: protocol("cube", reset=QUIET),
        lambda: protocol("cube_budget", reset=QUIET),
        lambda: big({"bitrate": 250_000}),
        lambda: big({"fd": True}),
    ],
    ids=["cube", "cube_budget", "40 states", "40 states on FD"],
)
def test_a_reset_gives_everyone_the_mean_carried_forward(make):
    running = disturbed(make())
    running.run(124 / 60)
    before = estimates_at(running, 120)
    assert np.ptp(before, axis=0).max() > 1e-4
    run_until(running, lambda: all(board.agent.counts["resets"] for board in running.boards))
    precision = 2.0**-22 * np.abs(before).max(axis=0)
    assert (np.abs(estimates_at(running, 120) - before.mean(axis=0)) <= precision).all()
    assert apart(running) == 0


def reset_frames(chosen):
    """When each frame of the reset ends, and its ID and data."""
    frames = []

    def tap(time_ns, frame_id, data):
        if chosen.by_id[frame_id].kind in (Kind.ROUND, Kind.STATE):
            frames.append((time_ns, frame_id, data))

    disturbed(chosen, tap=tap).run(3)
    return frames


REACTORS = pytest.mark.parametrize(
    "tables", [{}, {"trigger": REACTOR_BUDGET}], ids=["paper", "budget"]
)


@REACTORS
@pytest.mark.parametrize("repair", [True, False])
@pytest.mark.sweep
def test_no_dropped_frame_of_a_reset_leaves_a_split(tables, repair):
    chosen = protocol("batch_reactor", protocol={"repair": repair}, **tables)
    frames = reset_frames(chosen)
    assert len(frames) >= 16
    for _, frame_id, data in frames:
        for victims in ([0], [1], [2], [0, 1, 2]):
            running, left = disturbed(chosen), set(victims)

            def drop(i, d, board, chosen=(frame_id, data), left=left):
                hit = (i, d) == chosen and board.member.rank in left
                left -= {board.member.rank} if hit else set()
                return hit

            running.bus.drop = drop
            running.run(3.9)  # before the next periodic reset
            assert apart(running) == 0, (frame_id, victims)


@REACTORS
@pytest.mark.sweep
def test_no_death_during_a_reset_leaves_a_split(tables):
    chosen = protocol("batch_reactor", **tables)
    for time_ns, _, _ in reset_frames(chosen):
        for member in chosen.network.agents:
            running, crash = disturbed(chosen), Fault(kind="crash", agents=[member.name])

            def kill(running=running, crash=crash, rank=member.rank):
                running.switch(crash, begins=True)
                running.bus.purge(running.boards[rank])  # with its board, frames and all

            running.at(time_ns + 1, kill)
            running.run(5)
            assert apart(running) == 0, (time_ns, member.name)


def test_check_values_start_a_reset_where_there_is_no_period():
    running = world(protocol("two_tanks"))
    running.run(20)
    disturb(running)
    agents = [board.agent for board in running.boards]
    run_until(running, lambda: any("estimates_differ" in reasons(each) for each in agents), 20)
    run_until(running, lambda: all(each.counts["resets"] for each in agents), 30)
    assert apart(running) == 0


def test_another_processors_rounding_starts_no_reset():
    running = world(protocol("two_tanks"))
    running.run(20)
    disturb(running, 1e-12)
    running.run(60)
    assert running.finish()["events"] == {}
