import numpy as np
import pytest

from ebse_can.core.agent import Agent
from ebse_can.core.protocol import Protocol
from ebse_can.sim.board import Board
from ebse_can.sim.faults import Fault
from ebse_can.wire.messages import Kind
from tests.schedules import objects_in, protocols, run_schedule
from tests.support import REACTOR_BUDGET, network, protocol, raw_config
from tests.worlds import agent, apart, estimates_at, reasons, run_until, traced, world

NOISY = {"simulation": {"measurement_noise": [0.2] * 6, "process_noise": [0, 0.01, 0, 0]}}
BOTH_CUBES = pytest.mark.parametrize("name", ["cube", "cube_budget"])


def rms(summary):
    return np.sqrt(np.mean(summary["true"] ** 2))


@pytest.mark.parametrize("name", ["cube", "cube_budget", "batch_reactor"])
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


@BOTH_CUBES
@pytest.mark.parametrize("victim", ["arm1", "arm4"], ids=["master", "follower"])
@pytest.mark.parametrize("at_s", [1.0, 1.2, 1.4, 1.6])
def test_a_dead_peer_is_flagged_within_a_second(name, victim, at_s):
    running = world(protocol(name), {"kind": "crash", "agents": [victim], "from_s": at_s})
    running.run(at_s + 1)
    for board in running.boards:
        if board.agent:
            assert ("peer_lost", victim) in board.agent.status.faults


@pytest.mark.parametrize("name", ["rav4", "rav4_budget"])
@pytest.mark.parametrize("victim", ["front_axle", "imu", "dashboard"])
@pytest.mark.parametrize("dead_s", [0.01, 0.5, 3])
def test_a_restarted_agent_agrees_within_a_second_and_moves_nobody(name, victim, dead_s):
    crash = {"kind": "crash", "agents": [victim], "from_s": 1, "to_s": 1 + dead_s}
    running = world(protocol(name, **NOISY), crash)
    running.run(1 + dead_s + 0.02)
    run_until(running, lambda: agent(running, victim).estimate is not None, 58)
    assert apart(running) == 0
    replica = agent(running, "rear_axle").presence.replica
    joined = replica.history.ticks[replica.last_reset]
    np.testing.assert_allclose(joined.estimate, joined.replaced, rtol=2.0**-23)


def test_a_joining_agent_neither_sends_data_nor_actuates():
    chosen, kinds = protocol("batch_reactor"), set()

    def tap(time_ns, frame_id, data):
        joiner = agent(running, "controller")
        if chosen.by_id[frame_id].sender == 2 and running.tick > 70 and joiner.estimate is None:
            kinds.add(chosen.by_id[frame_id].kind)
            assert running._inputs == [0, 0]

    crash = {"kind": "crash", "agents": ["controller"], "from_s": 1, "to_s": 1.2}
    running = world(chosen, crash, tap=tap)
    running.run(2)
    assert kinds == {Kind.HEARTBEAT}
    assert any(running._inputs)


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
    running = world(protocol(name, **NOISY), fault)
    running.run(2)
    victim, witness = agent(running, "front_axle"), agent(running, "dashboard")
    assert own in reasons(victim)
    assert (others, "front_axle") in witness.status.faults
    assert not witness.status.trusted
    assert victim.tick == witness.tick == running.tick
    running.run(7.5)
    # A share that could not be sent is not lost, so the next correction makes up for it in full.
    forgiven = name == "rav4_budget" and kind == "full_queue"
    assert (apart(running), reasons(witness)) == (0, set() if forgiven else {"settling"})
    running.run(15)
    assert victim.status.guaranteed
    assert witness.status.guaranteed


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


@pytest.mark.parametrize("lone_ticks", [256, 257, 512])
def test_a_lone_nodes_stale_backlog_is_not_taken_for_fresh(lone_ticks):
    """After a multiple of 256 ticks, the old frames' tick fields look just like new ones."""
    alone = {"kind": "partition", "agents": ["arm3"], "from_s": 1, "to_s": 1 + lone_ticks / 60}
    running = world(protocol("cube"), alone)
    running.run(alone["to_s"] - 0.1)
    by_id, decode = running.protocol.by_id, running.protocol.codec.decode
    stuck = [(by_id[i], decode(by_id[i], data)[2:]) for _, i, data in running.boards[2].outgoing]
    stuck = [frame for frame in stuck if frame[0].kind <= Kind.INPUT]
    running.run(alone["to_s"] + 0.05)
    witness = agent(running, "arm1")
    assert witness.counts["dropped_sender_not_admitted"] >= len(stuck) > 0
    ticks = witness.presence.replica.history.ticks.values()
    taken = [frame for t in ticks for frame in (t.input_frames | t.sensor_frames).items()]
    assert not set(stuck) & set(taken)


@BOTH_CUBES
def test_a_frame_that_never_left_is_taken_out_again(name):
    running = world(
        protocol(name), {"kind": "full_queue", "agents": ["arm1"], "from_s": 10, "to_s": 10.3}
    )
    running.run(10.6)
    summary = running.finish()
    assert summary["events"]["frames_expired"] > 0
    assert (apart(running), summary["events"].get("resets", 0)) == (0, 0)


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
    tick = witness.presence.replica.history.ticks[witness.presence.replica.last_reset]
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
    history = agent(running, "probe2").presence.replica.history
    assert running._inputs == history.ticks[history.now - 1].expected == [0.25, 0]
    running.run(2.2)
    assert running._inputs[0] != 0.25
    assert apart(running) == 0


def add_board(running, chosen, name):
    """One more board, whose agent may have another file or an id that is taken."""
    member = chosen.network.agent(name)
    board = Board(member, None, running._rng)
    board.agent = newcomer = Agent(chosen, member, running.now_ns, nonce=7)
    running.boards.append(board)
    running._wake_at(board, running.now_ns + 1)
    running.recorder.add = lambda *row: None
    return newcomer


def test_a_wrong_fingerprint_is_named_and_kept_out():
    running = world(protocol("rav4", **NOISY), {"kind": "crash", "agents": ["imu"], "from_s": 0.5})
    running.run(2)
    stranger = add_board(running, Protocol(network("rav4", reset={"period_s": 4})), "imu")
    running.run(2.5)
    assert "Give every board the same network file" in stranger.presence.door.refusal
    witness = agent(running, "dashboard")
    assert ("peer_lost", "imu") in witness.status.faults
    assert {message.kind for message in stranger.outbox.sent} == {Kind.HEARTBEAT}
    assert any("Keeping out imu" in note for note in witness.notes)


@pytest.mark.parametrize("name", ["front_axle", "imu"])
def test_a_second_agent_with_an_id_in_use_is_kept_out(name):
    chosen = protocol("rav4", **NOISY)
    running = world(chosen)
    running.run(2)
    first, second = agent(running, name), add_board(running, chosen, name)
    running.run(3.5)
    assert f"({name}) is already in use" in second.presence.door.refusal
    assert first.presence.door.refusal is None
    assert all(board.agent.status.guaranteed for board in running.boards[:4])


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


def test_a_flood_of_garbage_neither_stops_an_agent_nor_grows_it():
    running = world(protocol("cube_budget"))
    running.run(3)
    running.switch(flood := Fault(kind="garbage", per_second=1000), begins=True)
    running.run(8)
    assert all(objects_in(board.agent) < 6000 for board in running.boards)
    running.switch(flood, begins=False)
    running.run(12)
    assert apart(running) == 0


@pytest.mark.parametrize("seed", [*range(2 * len(protocols())), 51, 102])
def test_random_fault_schedules(seed):
    """`make test-faults` runs a thousand."""
    _, summary = run_schedule(seed)
    assert summary["ticks"] > 1000


def test_the_schedules_do_check_the_status():
    assert run_schedule(9)[0] > 0
