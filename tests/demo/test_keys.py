"""The keys, the terminal's modes, and what they act on, without daemons."""

import os
import select
import termios
from concurrent.futures import wait
from contextlib import closing

import numpy as np
import pytest

from ebse_can.demo.fleet import BoardState
from ebse_can.demo.push import choose_push
from ebse_can.demo.setpoints import SetpointChanges
from ebse_can.demo.terminal import keyboard
from ebse_can.drivers.plant import SharedPlant
from ebse_can.errors import EbseError
from tests.demo.support import Stage
from tests.support import network


def test_pushes_take_turns_in_direction_and_wait_for_the_plant():
    stage = Stage(network("cube_budget"))
    assert "not run yet" in stage.press("p")
    assert "tilt_rate" in stage.play(1).press("pP")
    first, second = stage.pushes
    assert first.per_tick.any()
    assert not (first.per_tick + second.per_tick).any()
    assert stage.controls.interventions == 2


def test_a_push_moves_the_shared_plant_for_its_ticks_alone(folder):
    cube = network("cube_budget")
    push = choose_push(cube)
    per_tick = np.eye(8)[0] * 0.01  # on a pure integrator
    with (
        closing(SharedPlant(cube, folder / "a", 0)) as pusher,
        closing(SharedPlant(cube, folder / "b", 0)) as unpushed,
    ):
        pusher.allow_pushes()
        pusher.output(4, 0)
        pusher.push(per_tick, push.ticks)
        moved = [pusher.output(tick, 0) - unpushed.output(tick, 0) for tick in range(50)]
    assert moved == pytest.approx(0.01 * np.clip(np.arange(50) - 4, 0, push.ticks))


def test_setpoint_keys_step_within_the_range():
    stage = Stage(network("four_tanks")).play(1)
    assert "left to set target1 to 14.4 cm" in stage.press("++")
    assert "end of its range" in stage.press("s" + "-" * 30)
    assert stage.session.setpoints.waiting == pytest.approx({"target1": 14.4, "target2": 0})
    assert "+ - set-point" in stage.lines()[-1]


def test_without_setpoints_the_keys_name_a_network_that_has_them():
    assert "demo four_tanks" in Stage(network("cube_budget")).play(1).press("p+")


def test_any_board_but_the_last_can_be_killed_and_restarted():
    stage = Stage(network("four_tanks")).play(1)
    left, right = stage.session.agents
    stage.press("k")
    assert "[right killed]" in stage.lines()[-3]
    assert "dead already" in stage.press("k")
    assert "left stays" in stage.press("bk")
    assert "left stays" in stage.press("r")
    stage.press("br")
    assert (left.state, right.state) == (BoardState.RUNNING, BoardState.STARTING)


def test_the_view_key_reaches_every_state_and_q_quits():
    stage = Stage(network("cube_budget")).play(1)
    seen = {stage.press("v") and stage.lines()[2].split()[0] for _ in stage.network.states}
    assert seen == set(stage.network.state_names)
    stage.press("xq")
    assert stage.controls.quit
    assert not stage.controls.interventions


def test_a_scripted_setpoint_goes_to_its_owner_at_its_time_until_it_is_taken():
    sent = []

    def send(rank, values):
        sent.append((rank, values))
        if len(sent) == 1:
            raise EbseError("not there")
        return 0

    with closing(SetpointChanges(network("four_tanks"), send)) as changes:
        changes.advance(499)
        assert not changes.waiting
        for _ in range(4):
            changes.advance(500)
            wait([request.answer for request in changes._under_way.values()])
    assert sent == [(0, {"target1": 14})] * 2
    assert not changes.waiting


def test_keys_come_without_enter_and_the_terminal_is_restored_after_an_error():
    ours, theirs = os.openpty()
    before = termios.tcgetattr(theirs)
    with pytest.raises(ZeroDivisionError), keyboard(theirs) as pressed:
        assert pressed() == ""
        os.write(ours, b"p\x1b[B\x1bOPk")  # an arrow is no b, and F1 no p
        select.select([theirs], [], [], 60)
        assert pressed() == "pk"
        raise ZeroDivisionError
    assert termios.tcgetattr(theirs) == before
    os.close(ours)
    os.close(theirs)
