"""The rig around the demo's plant."""

from contextlib import closing

import numpy as np
import pytest

from ebse_can.core.membership import Fault, Reason, Status
from ebse_can.demo.rig import Rig
from ebse_can.drivers.plant import SharedPlant
from ebse_can.network.end_stops import Posture
from tests.demo.support import Stage
from tests.support import network, protocol

LOST, WELL = [Status((Fault(Reason.PEER_LOST, "arm6"),))], [Status()]
TILT, RATE = 6, 7


@pytest.fixture
def rigged(folder):
    def play(statuses, ticks):
        for _ in range(ticks):
            plant.output(plant.tick + 1, 0)
            rig.attend(statuses)
        return plant.row(plant.tick)[0].copy()

    with closing(SharedPlant(network("cube_budget"), folder / "plant", 0)) as plant:
        plant.allow_pushes()
        rig = Rig(protocol("cube_budget"), plant)
        yield rig, play


def test_it_catches_the_plant_when_the_actuators_go_safe_and_lets_go_when_they_are_back(rigged):
    rig, play = rigged
    caught = play(LOST, 63)
    assert (rig.posture, caught[RATE]) == (Posture.CAUGHT, 0)
    assert (play(LOST, 300) == caught).all()
    assert play(WELL, 10)[TILT] != caught[TILT]
    assert (rig.posture, rig.held_ticks) == (Posture.FREE, 302)


def test_a_plant_that_falls_lies_on_its_stops_until_it_is_stood_up(rigged):
    rig, play = rigged
    fallen = play(WELL, 600)  # nobody drives the arms
    assert (rig.posture, fallen[RATE]) == (Posture.FALLEN, 0)
    assert 0.4 < abs(fallen[TILT]) < 0.7
    rig.stand_up()
    assert not np.any(play(WELL, 170))
    assert np.any(play(WELL, 20))


def test_a_stable_plant_needs_no_rig(folder):
    with closing(SharedPlant(network("four_tanks"), folder / "plant", 0)) as plant:
        plant.allow_pushes()
        plant.output(0, 0)
        Rig(protocol("four_tanks"), plant).attend(LOST)
        assert plant.posture is None


def test_the_view_says_how_to_go_on():
    stage = Stage(network("cube_budget")).play(1)
    assert "has not fallen" in stage.press("u")
    stage.session.recent.posture = Posture.FALLEN
    assert "u stands it up" in stage.lines()[-2]
