import numpy as np
import pytest

from ebse_can.errors import EbseError, InputError
from ebse_can.sim.offline import estimate_rows, simulated_rows
from ebse_can.watch.monitor import Monitor
from ebse_can.watch.replay import replay
from ebse_can.wire.frame import Frame
from ebse_can.wire.messages import Kind
from tests.support import protocol, raw_config
from tests.worlds import agent, apart, traced, world

TANKS = raw_config("four_tanks")


def tanks(changes=(), **setpoint):
    controller = TANKS["controller"] | {
        "setpoints": [s | setpoint for s in TANKS["controller"]["setpoints"]]
    }
    changes = [{"at_s": at_s, "name": name, "value": value} for at_s, name, value in changes]
    agents = [*TANKS["agents"], {"name": "panel", "id": 3}]
    simulation = TANKS["simulation"] | {"setpoints": changes}
    return protocol("four_tanks", controller=controller, simulation=simulation, agents=agents)


def in_force(running, seconds):
    """By agent and tick, the first set-point as the agent used it."""
    used = {board.member.name: {} for board in running.boards}

    def note(board):
        if tick := board.agent.recall(board.agent.tick):
            used[board.member.name][tick.number] = round(tick.setpoints.values[0] + 12.4, 5)

    running.on_close = note
    running.run(seconds)
    return used


def test_the_four_tanks_end_at_their_set_points_on_few_frames():
    summary = traced(protocol("four_tanks"), 1500)
    np.testing.assert_allclose(summary["true"][-1, :2], [14, 11.5], atol=0.05)
    kinds = summary["traffic"]["by_kind"]
    assert sum(kinds[kind]["frames"] for kind in ("correction", "input", "setpoint")) <= 150
    assert kinds["setpoint"]["frames"] == 8  # four copies of each change, and none in between
    assert (summary["guaranteed"], summary["events"]) == (1, {})


@pytest.mark.parametrize("seed", range(6))
def test_every_agent_changes_on_the_same_tick_through_loss(seed):
    loss = {"kind": "loss", "probability": 0.15, "from_s": 1}
    used = in_force(world(tanks([(4, "target1", 14)]), loss, seed=seed), 8)
    assert used["left"] == used["right"] == used["panel"]
    assert (used["left"][23], used["left"][24]) == (12.4, 14)


def test_a_ramp_is_followed_by_all_and_by_one_who_joins_on_the_way():
    crash = {"kind": "crash", "agents": ["panel"], "from_s": 3, "to_s": 6}
    used = in_force(world(tanks([(4, "target1", 14)], ramp_per_s=0.1), crash), 22)
    assert np.diff(list(used["left"].values())[23:104]) == pytest.approx([0.02] * 80, abs=1e-4)
    assert used["left"][109] == 14
    assert len(used["panel"]) > 70
    assert all(used["right"][tick] == value for tick, value in used["panel"].items())


@pytest.mark.parametrize("victims", [["left"], ["left", "right"]])
@pytest.mark.parametrize("dead_s", [0.2, 10])
def test_it_survives_the_restart_of_its_owner_who_is_the_master(victims, dead_s):
    crash = {"kind": "crash", "agents": victims, "from_s": 4, "to_s": 4 + dead_s}
    running = world(tanks([(2, "target1", 14)]), crash)
    used = in_force(running, 14 + dead_s)
    assert {value for tick, value in used["left"].items() if tick >= 14} == {14}
    assert max(used["left"]) == running.tick
    assert apart(running) == 0


def test_when_all_boards_restart_it_is_the_files_again():
    running = world(
        tanks([(2, "target1", 14)], initial=13), {"kind": "crash", "from_s": 4, "to_s": 5}
    )
    running.run(10)
    assert agent(running, "left").recall(5).setpoints.values == pytest.approx([0.6, 0.3])


def test_an_agent_that_was_deaf_for_the_change_gets_it_from_the_reset():
    deaf = {"kind": "link_down", "agents": ["right"], "from_s": 2, "to_s": 9}
    used = in_force(world(tanks([(3, "target1", 14)]), deaf), 16)
    assert (used["right"][40], used["right"][79], used["left"][79]) == (12.4, 14, 14)


def test_wrong_changes_are_refused_whole():
    running = world(tanks(range=[5, 15]))
    left = agent(running, "left")
    with pytest.raises(EbseError, match="not in touch"):
        left.change_setpoints({"target1": 13})
    running.run(1)
    for values, text in (
        ({"target1": 15.01}, "outside the range of target1. Give a value from 5 to 15 cm"),
        ({"target1": float("nan")}, "outside the range"),
        ({"target1": 13, "target2": 13}, "target2 belongs to right"),
        ({"targt1": 13}, "Did you mean 'target1'"),
    ):
        with pytest.raises(InputError, match=text):
            left.change_setpoints(values)
    running.run(3)
    assert Kind.SETPOINT not in {message.kind for message in left.diagnostics().frames_sent}


def test_a_change_that_never_reached_the_wire_is_taken_back():
    stuck = {"kind": "full_queue", "agents": ["left"], "from_s": 2, "to_s": 4}
    running = world(tanks([(2.2, "target1", 14)]), stuck)
    used = in_force(running, 9)
    assert not agent(running, "left").change_was_heard
    assert used["left"][44] == used["right"][44] == 12.4


def test_the_dbc_a_monitor_and_a_replay_show_it():
    chosen, frames = tanks([(2, "target1", 14)], ramp_per_s=0.01), []
    world(chosen, tap=lambda ns, i, data: frames.append(Frame(ns / 1e9, i, data))).run(80)
    assert 'SG_ target1 : 16|12@1+ (0.005,0.0) [0.0|20.0] "cm"' in chosen.dbc()
    monitor = Monitor(chosen)
    for frame in frames[len(frames) // 2 :]:
        monitor.add(frame)
    shown = monitor.snapshot(frames[-1].time_s)
    assert shown["setpoint_targets"] == {"target1": 14, "target2": 12.7}
    assert shown["setpoints"]["target1"] == pytest.approx(13.17, abs=0.03)
    replayed = replay(chosen, frames, lambda tick: None, "log")["setpoints"]
    assert replayed == pytest.approx(shown["setpoints"], abs=0.01)


def test_a_set_point_that_saturates_a_pump_winds_nothing_up():
    """Long or short, the time at the limit leaves the same way back."""
    model = TANKS["model"] | {"inputs": [i | {"range": [0, 3.3]} for i in TANKS["model"]["inputs"]]}
    ways = []
    for back_s in (700, 1400):
        changes = [
            {"at_s": at, "name": "target1", "value": v} for at, v in ((0, 19), (back_s, 12.4))
        ]
        simulation = {"plant": TANKS["simulation"]["plant"], "setpoints": changes}
        chosen, blocks = protocol("four_tanks", model=model, simulation=simulation), []
        estimate_rows(chosen, simulated_rows(chosen, 0, 5 * (back_s + 300)), [blocks.append])
        ways.append(np.concatenate([block.true for block in blocks])[5 * back_s :, 0])
    assert 12.8 < ways[1][0] < 15
    np.testing.assert_allclose(*ways, atol=0.1)
    assert ways[1][-1] == pytest.approx(12.4, abs=0.06)
