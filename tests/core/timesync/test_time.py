from collections import defaultdict

import numpy as np
import pytest

from ebse_can.core.timesync import BoardClocks, NetworkClock, TimeSync
from ebse_can.sim.faults import Clocks
from ebse_can.wire.payloads import Sync
from tests.support import NOISY, protocol
from tests.worlds import world


def tick_spreads_us(seed, seconds=40):
    """How far apart the agents start each tick, and the steps between ticks, in true time."""
    running = world(
        protocol("cube_budget", safety={"after_s": float("inf")}),
        {"kind": "crash", "agents": ["arm1"], "from_s": 0.3 * seconds},
        {"kind": "wall_step", "agents": ["arm2", "arm5"], "from_s": 0.6 * seconds, "step_s": 3600},
        seed=seed,
        clocks=Clocks(drift_ppm=100, stamp_noise_s=50e-6),
    )
    starts = defaultdict(list)
    running.on_sample = lambda board: starts[board.agent.tick].append(running.now_ns / 1000)
    running.run(seconds)
    assert {board.agent.diagnostics().master for board in running.boards[1:]} == {1}
    assert "ticks_missed" not in running.finish()["events"]
    return [np.ptp(times) for times in starts.values()], np.diff([t[0] for t in starts.values()])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.sweep
def test_ticks_align_through_a_masters_death_and_a_wall_clock_step(seed):
    spreads, steps = tick_spreads_us(seed)
    assert np.percentile(spreads, 99) < 100
    assert np.abs(steps - 1e6 / 60).max() < 60


def test_a_step_of_the_wall_clock_and_a_step_back_leave_no_stamp_in_the_future():
    clocks, hour_ns = BoardClocks(0, 0, 10**18), 3600 * 10**9
    ((_, _, stamp_ns, _),) = clocks.read([(1, b"", 10**18 + hour_ns, False)], 50, 50, 10**18 + 50)
    assert stamp_ns == 50


def test_the_fit_finds_the_rate_and_rejects_an_outlier():
    rng, clock = np.random.default_rng(0), NetworkClock(0, 5000, gate_ns=500_000)
    for second in range(1, 100):
        network_ns = 5000 + round(second * 1e9 * (1 + 80e-6) + rng.normal(0, 50e3))
        assert clock.update(second * 10**9, network_ns)
    assert clock.rate == pytest.approx(80e-6, abs=1e-6)
    before = clock.network_ns(10**11)
    assert not clock.update(10**11, before + 2_000_000)
    assert clock.network_ns(10**11) == before
    assert abs(clock.local_ns(before) - 10**11) <= 1


@pytest.mark.parametrize("step_ns", [3600 * 10**9, -3600 * 10**9, 20_000_000])
def test_stamps_from_both_sides_of_a_wall_clock_step_convert(step_ns):
    wall = 10**18
    frames = [(1, b"", wall + 2_000_000, False), (2, b"", wall + 8_000_000 + step_ns, True)]
    converted = BoardClocks(0, 0, wall).read(frames, 10**7, 10**7, wall + 10**7 + step_ns)
    assert converted == [(1, b"", 2_000_000, False), (2, b"", 8_000_000, True)]


def test_a_follower_takes_up_a_sudden_change_of_rate():
    slew = {"kind": "drift", "agents": ["imu"], "from_s": 30, "ppm": 500}
    running, starts = world(protocol("rav4"), slew), defaultdict(list)
    running.on_sample = lambda board: starts[board.agent.tick].append(running.now_ns)
    running.run(60)
    spreads_us = np.array([np.ptp(times) / 1000 for times in starts.values()])
    assert spreads_us.max() < 3000
    assert spreads_us[-600:].max() < 100


@pytest.mark.parametrize("ppm", [2500, -83_333, 83_333])
@pytest.mark.parametrize("victim", ["front_axle", "imu"], ids=["master", "follower"])
def test_ntp_slewing_a_board_does_not_move_its_ticks(victim, ppm):
    slew = {"kind": "slew", "agents": [victim], "from_s": 2, "to_s": 8, "ppm": ppm}
    running, starts = world(protocol("rav4", **NOISY), slew), defaultdict(list)
    running.on_sample = lambda board: starts[board.agent.tick].append(running.now_ns)
    running.run(10)
    spreads_us = np.array([np.ptp(times) / 1000 for times in starts.values()])
    assert np.percentile(spreads_us, 98) < 20
    assert spreads_us.max() < 1500  # until the new rate has been measured
    assert (starts[599][0] - starts[0][0]) / 1e9 == pytest.approx(599 / 60, abs=1e-4)
    summary = running.finish()
    assert (summary["guaranteed"], summary["events"]) == (1, {})


def test_a_stale_sync_frame_is_not_taken_for_a_copy_of_a_fresh_one_with_its_counter():
    chosen, time = protocol("cube"), TimeSync(protocol("cube"), 1)
    period_us = chosen.schedule.period_ns // 1000

    def hear(counter, time_us, at_us):
        time.on_sync(0, Sync(chosen.tag, counter, True, False, time_us), at_us * 1000, False)

    hear(4, -9_000_000, -3000)
    hear(5, -3000, -2500)  # it was stuck in the kernel
    hear(5, -2500, 0)
    hear(6, 0, period_us)
    assert time.network_ns(period_us * 1000) == period_us * 1000
