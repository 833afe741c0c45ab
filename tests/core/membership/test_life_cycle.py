import numpy as np
import pytest

from ebse_can.core.membership import Event, LifeCycle, State
from ebse_can.wire.messages import Kind
from tests.support import BOTH_CUBES, NOISY, protocol
from tests.worlds import (
    agent,
    apart,
    replica_of,
    run_until,
    world,
)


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
    replica = replica_of(agent(running, "rear_axle"))
    joined = replica.history.ticks[replica.results.last_result]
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


def test_an_agent_goes_through_the_states_of_the_protocol_page():
    crash = {"kind": "crash", "agents": ["imu"], "from_s": 1, "to_s": 1.1}
    down = {"kind": "link_down", "agents": ["imu"], "from_s": 3, "to_s": 5}
    running, states = world(protocol("rav4", **NOISY), crash, down), []
    for tick in range(1, 7 * 60):
        running.run(tick / 60)
        if (imu := agent(running, "imu")) and imu.state not in states[-1:]:
            states.append(imu.state)
    imu.leave([])
    assert [state.name for state in (*states, imu.state)] == [
        "RUNNING",
        "LISTENING",
        "JOINING",
        "RUNNING",
        "ISOLATED",
        "RUNNING",
        "LEAVING",
    ]


def test_a_listening_agent_cannot_take_a_result():
    life = LifeCycle()
    with pytest.raises(KeyError):
        life.on(Event.ADOPTED_RESULT)
    assert life.state is State.LISTENING
