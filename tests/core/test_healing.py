"""Large networks heal by a deadline. `python -m benchmarks healing` has the times."""

from functools import cache

import numpy as np
import pytest

from benchmarks.healing import faults_of, measure
from benchmarks.line import line
from benchmarks.line import measure as measure_line
from ebse_can.design.bounds import Limits
from ebse_can.design.check import check_network
from ebse_can.wire.messages import Kind
from tests.ceilings import BusWatch, ContactWatch, work_ceiling
from tests.core.delivery.test_congestion import STATIONS, crowded
from tests.support import protocol
from tests.worlds import agent, apart, reasons, run_until, world

CASES = list(faults_of(crowded().network))
line = cache(line)


def during(kind, agents=None, from_s=0.5, to_s=3.5, **keys):
    names = agents and [f"roller{i}" for i in agents]
    return {"kind": kind, "agents": names, "from_s": from_s, "to_s": to_s, **keys}


def senders_of(kind, chosen, *faults, seconds):
    senders = []

    def tap(_, frame_id, __):
        if (message := chosen.by_id.get(frame_id)) and message.kind is kind:
            senders.append(message.sender)

    world(chosen, *faults, tap=tap).run(seconds)
    return senders


@pytest.mark.parametrize("case", CASES)
def test_a_small_line_heals_in_the_time_that_check_prints(case):
    chosen = line(8)
    heal_s, peak, _ = measure(chosen, faults_of(chosen.network)[case])
    assert heal_s <= check_network(chosen.network, Limits())["heal_s"] < 4
    assert peak <= chosen.housekeeping_ceiling < 0.5


@pytest.mark.sweep
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("stations", [32, 64])
def test_the_lines_heal_within_4_s_and_stay_healed(stations, case):
    heal_s, peak, _ = measure(line(stations), faults_of(line(stations).network)[case])
    assert heal_s < 4
    assert peak < 0.5


@pytest.mark.sweep
def test_under_loss_the_line_is_seldom_off_while_guaranteed():
    _, _, within, *_, off_while_guaranteed, _ = measure_line(32, "2% loss", 12)
    assert float(within[:-1]) > 97
    assert off_while_guaranteed < 0.01 * 12 * 60


@pytest.mark.parametrize("bitrate", [125_000, 250_000, 1_000_000])
@pytest.mark.parametrize("stations", [2, 13, 33])
def test_the_quotas_add_up_to_under_half_of_the_bus(stations, bitrate):
    chosen = line.__wrapped__(stations, bus={"bitrate": bitrate, "overbook": True})
    assert 0.45 < chosen.housekeeping_ceiling < 0.5


def test_nobody_asks_after_a_dead_board():
    assert not senders_of(Kind.REQUEST, crowded(), during("crash", [5]), seconds=3.4)


def test_agents_that_hear_nobody_do_not_claim_to_be_the_master():
    deaf = during("loss", probability=1.0, to_s=7)
    assert set(senders_of(Kind.SYNC, crowded(), deaf, seconds=9)) == {0}


def test_one_agent_sends_the_state_after_a_cut():
    cut = during("partition", range(1, STATIONS + 1, 2))
    assert len(set(senders_of(Kind.STATE, crowded(), cut, seconds=6))) == 1


@pytest.mark.parametrize("seed", range(4))
def test_boards_that_boot_apart_ask_for_no_frames(seed):
    """A request would have everyone send twice, as on a lossy bus."""
    faults, end_s = faults_of(line(16).network, seed=seed)["boards boot apart"]
    assert not senders_of(Kind.REQUEST, line(16), *faults, seconds=end_s + 3)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", [1, 3])
def test_boards_that_boot_apart_get_one_state_and_get_it_once(seed):
    faults, end_s = faults_of(line(64).network, seed=seed)["boards boot apart"]
    assert senders_of(Kind.ROUND, line(64), *faults, seconds=end_s + 4) == [0]


@pytest.mark.parametrize("share", [0.8, 0.95])
def test_on_a_busy_bus_peers_are_unheard_at_worst(share):
    running = world(crowded(), during("load", share=share, to_s=8))
    running.on_close = ContactWatch(running).on_close
    running.run(8 + 4)
    assert not any(reasons(board.agent) for board in running.boards)
    assert ("peer_unheard" in running.finish()["reasons"]) == (share > 0.9)


def test_a_board_that_dies_on_a_busy_bus_ends_the_trust_as_soon():
    running = world(crowded(), during("load", share=0.9, to_s=8), during("crash", [3], 1, 9))
    running.run(1)
    witness, timeout = agent(running, "roller12"), crowded().schedule.timeout_ticks

    def named():
        return {f.reason for f in witness.status.faults if f.agent == "roller3"}

    assert run_until(running, lambda: named() & {"peer_unheard", "peer_lost"}) <= timeout + 2
    assert not witness.status.trusted


def test_frames_that_were_stuck_for_long_do_not_flood_the_bus():
    chosen = crowded()
    watch = BusWatch(chosen)
    alone = [during("partition", [i], to_s=15) for i in range(1, STATIONS)]
    running = world(chosen, *alone, tap=watch)
    watch.boards = running.boards
    running.run(14.9)
    quotas = chosen.schedule.quotas
    for board in running.boards[1:]:
        stuck = [chosen.by_id[frame_id] for _, frame_id, _ in board.outgoing]
        assert sum(not each.is_data for each in stuck) <= quotas.heartbeats + quotas.extras < 10
    running.run(19)
    assert watch.check() > 0.2
    assert not any(reasons(board.agent) for board in running.boards)


@pytest.mark.parametrize("name", ["cube", "cube_budget"])
def test_a_long_stall_is_caught_up_with_a_few_ticks_at_a_time(name):
    stall = {"kind": "stall", "agents": ["arm2"], "from_s": 1, "to_s": 1.8}
    running = world(protocol(name), stall)
    with work_ceiling(running) as most:
        running.run(1.83)
        assert reasons(agent(running, "arm2")) == {"catching_up"}
        assert "settling" in reasons(agent(running, "arm1"))
        running.run(3)
    assert most["predictions"] > 8
    assert 48 < agent(running, "arm2").counts["ticks_missed"] <= 48 * 1.5
    assert apart(running) == 0


def test_a_joiner_acts_only_once_the_result_has_reached_its_newest_tick():
    running, estimates = world(line(16), during("crash", [3], 1.2, 1.3)), []
    joiner = running.boards[2]
    running.run(1.4)
    running.on_close = lambda b: estimates.append((b.agent.tick, b is joiner, b.agent.estimate))
    running.run(3.5)
    tick, _, first = next(each for each in estimates if each[1] and each[2])
    theirs = next(each[2] for each in estimates if each[:2] == (tick, False))
    assert np.abs(theirs).max() > 1e-3
    np.testing.assert_allclose(first, theirs, atol=1e-6)
