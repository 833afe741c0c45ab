import numpy as np
import pytest

from ebse_can.core.agent import Agent, Duty
from ebse_can.core.protocol import Protocol
from ebse_can.sim.faults import Fault
from ebse_can.wire.messages import Kind
from tests.promise import check_promise
from tests.schedules import objects_in
from tests.support import NOISY, REACTOR_BUDGET, network_from, protocol, random_raw, raw_config
from tests.worlds import (
    agent,
    apart,
    estimates_at,
    history_of,
    reasons,
    replica_of,
    run_until,
    traced,
    world,
)


def rms(summary):
    return np.sqrt(np.mean(summary["true"] ** 2))


@pytest.mark.parametrize("name", ["cube", "cube_budget", "batch_reactor"])
@pytest.mark.sweep
def test_control_survives_loss_and_agreement_returns(name):
    """`python -m benchmarks loss` does this over 20 seeds and whole runs."""
    chosen, seeds = protocol(name), range(2)
    clean = np.mean([rms(traced(chosen, 15, seed=seed)) for seed in seeds])
    loss = {"kind": "loss", "probability": 0.05}
    assert np.mean([rms(traced(chosen, 15, loss, seed=seed)) for seed in seeds]) < 1.15 * clean
    heavy = traced(chosen, 15, loss | {"probability": 0.2, "to_s": 12})
    assert rms(heavy) < 2 * clean
    assert heavy["events"]["frames_repaired"] > 20
    assert np.ptp(heavy["estimates"][14 * 60 :], axis=1).max() == 0


@pytest.mark.parametrize(
    ("kind", "own", "others"),
    [
        ("sensor", "sensor_failed", "sensor_failed"),
        ("link_down", "bus_down", "peer_lost"),
        ("bus_off", "bus_down", "peer_lost"),
        ("full_queue", "bus_down", "peer_lost"),
        ("partition", "bus_down", "peer_lost"),
    ],
)
@pytest.mark.parametrize("name", ["rav4", "rav4_budget"])
def test_the_status_says_why_and_the_network_recovers(name, kind, own, others):
    fault = {"kind": kind, "agents": ["front_axle"], "from_s": 1, "to_s": 6}
    running = world(protocol(name, **NOISY), fault, sinks=[(blocks := []).append])
    running.run(2)
    victim, witness = agent(running, "front_axle"), agent(running, "dashboard")
    assert own in reasons(victim)
    assert (others, "front_axle") in witness.status.faults
    assert not witness.status.trusted
    assert victim.tick == witness.tick == running.tick
    running.run(7.5)
    assert (apart(running), reasons(witness) - {"settling"}) == (0, set())
    run_until(running, lambda: victim.status.guaranteed and witness.status.guaranteed, 450)
    running.run(running.tick / 60 + 0.5)
    assert victim.status.guaranteed
    assert witness.status.guaranteed
    running.finish()
    assert check_promise(running.protocol, running.script.faults, blocks) > 0


def test_an_agent_that_only_estimates_is_not_missed():
    running = world(protocol("rav4"), {"kind": "crash", "agents": ["dashboard"], "from_s": 1})
    running.run(3)
    assert agent(running, "imu").status.guaranteed


def test_an_agent_left_alone_by_one_that_only_estimates_keeps_its_guarantee():
    raw = raw_config("rav4")
    everything = [group for each in raw["agents"] for group in each.get("sensors", [])]
    agents = [{"name": "car", "id": 1, "sensors": everything}, raw["agents"][3]]
    crash = {"kind": "crash", "agents": ["dashboard"], "from_s": 1, "to_s": 7}
    running, statuses = world(protocol("rav4", agents=agents, **NOISY), crash), set()
    running.on_close = lambda board: (
        board.member.rank or statuses.add(board.agent.status.guaranteed)
    )
    running.run(9)
    assert (statuses, apart(running)) == ({True}, 0)


def test_a_sensor_out_of_range_is_told():
    push = {"disturbances": [{"from_s": 1, "to_s": 2, "rate": [0, 0, 0, 10]}]}
    running = world(protocol("rav4", simulation=push))
    running.run(2)
    assert ("sensor_out_of_range", "imu") in agent(running, "dashboard").status.faults


def test_a_follower_that_hears_no_time_says_so():
    chosen = protocol("rav4")
    running = world(chosen)
    running.run(1)
    running.bus.drop = lambda frame_id, *_: chosen.by_id[frame_id].kind is Kind.SYNC
    running.run(14)
    assert reasons(agent(running, "imu")) == {"clock_unsynchronized"}


def test_a_stall_is_predicted_through_and_counted():
    stall = {"kind": "stall", "agents": ["imu"], "from_s": 1.01, "to_s": 1.21}
    running = world(protocol("rav4", **NOISY), stall)
    running.run(1.5)
    assert agent(running, "imu").counts == {"ticks_missed": 11}
    assert apart(running) == 0
    assert ("settling", "imu") in agent(running, "dashboard").status.faults


def test_an_agent_that_was_cut_off_stays_out_of_the_mean():
    down = {"kind": "link_down", "agents": ["front_axle"], "from_s": 1, "to_s": 8}
    running = world(protocol("rav4", **NOISY), down)
    running.run(8)
    assert apart(running) > 0.01
    witness = agent(running, "imu")
    resets = witness.counts["resets"]
    run_until(running, lambda: witness.counts["resets"] > resets)
    tick = history_of(witness).ticks[replica_of(witness).results.last_result]
    np.testing.assert_allclose(tick.estimate, tick.replaced, rtol=1e-6)


@pytest.mark.parametrize("tables", [{}, {"trigger": REACTOR_BUDGET}], ids=["paper", "budget"])
def test_actuators_go_safe_after_the_set_time_and_the_others_are_told(tables):
    model = raw_config("batch_reactor")["model"]
    model["inputs"][0]["safe"] = 0.25
    chosen = protocol("batch_reactor", model=model, safety={"after_s": 0.5}, **tables)
    running = world(chosen, {"kind": "sensor", "agents": ["probe1"], "from_s": 1, "to_s": 1.8})
    running.run(1.45)
    assert running._inputs[0] != 0.25
    running.run(1.7)
    history = history_of(agent(running, "probe2"))
    assert running._inputs == history.ticks[history.now - 1].expected == [0.25, 0]
    running.run(2.2)
    assert running._inputs[0] != 0.25
    assert apart(running) == 0


def test_two_halves_with_different_times_meet_and_the_older_wins():
    rear = ["front_axle", "rear_axle"]
    running = world(
        protocol("rav4", **NOISY),
        {"kind": "partition", "agents": rear, "from_s": 1, "to_s": 9},
        {"kind": "crash", "agents": rear, "from_s": 2, "to_s": 3},
    )
    running.run(8.9)
    assert agent(running, "front_axle").tick < 200 < agent(running, "imu").tick
    running.run(11)
    assert {board.agent.tick for board in running.boards} == {running.tick}
    assert np.ptp(estimates_at(running, running.tick), axis=0).max() == 0


@pytest.mark.sweep
def test_a_flood_of_garbage_neither_stops_an_agent_nor_grows_it():
    running = world(protocol("cube_budget"))
    running.run(3)
    running.switch(flood := Fault(kind="garbage", per_second=1000), begins=True)
    running.run(8)
    assert all(objects_in(board.agent) < 6000 for board in running.boards)
    running.switch(flood, begins=False)
    running.run(12)
    assert apart(running) == 0


@pytest.mark.parametrize("sample_ticks", [0.9, 1.3, 4])
def test_a_board_too_slow_for_its_tick_still_closes_ticks(sample_ticks):
    """If every close were skipped as overdue, it would spin, mute, with its actuators frozen."""
    chosen = Protocol(network_from(random_raw(1, agents=1, control=True)))
    member, period_ns = chosen.network.agents[0], chosen.schedule.period_ns
    slow, now_ns, echoes, closed = Agent(chosen, member, 0, 1), 0, [], []
    while slow.tick < 100:
        frames, echoes = echoes, []
        duty = slow.wake(now_ns, frames)
        if duty is Duty.SAMPLE:
            slow.sample([0.0] * len(member.outputs))
            now_ns += round(sample_ticks * period_ns)
        elif duty is Duty.CLOSE:
            slow.finish(slow.close())
            closed.append(slow.tick)
        slow.transmit(lambda i, data: echoes.append((i, data, now_ns, True)) or True)  # noqa: B023
        now_ns = max(now_ns + 1, slow.deadline_ns)
    assert np.diff([0, *closed, 100]).max() <= 3 * max(sample_ticks, 1)
