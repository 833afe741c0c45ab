import numpy as np
import pytest

from ebse_can.design.losses import single_losses
from tests.support import BOTH_CUBES, network, protocol
from tests.worlds import agent, apart, reasons, world

CARRY_ON = {"safety": {"carry_on": True}}


def test_the_table_of_the_cubes_losses():
    rows = {row["lost"]: row for row in single_losses(network("cube", **CARRY_ON))}
    assert len(rows) == 18
    assert {name for name, row in rows.items() if row["carries_on"]} == {
        f"sensor gyro{i}" for i in range(1, 7)
    }
    assert rows["sensor gyro1"]["radius"] == pytest.approx(0.9963, abs=5e-5)
    assert rows["sensor angle1"]["why"] == "not detectable without it"
    assert not any(row["carries_on"] for row in single_losses(network("cube")))


@BOTH_CUBES
def test_the_cube_stays_up_without_a_gyro_and_takes_it_back(name):
    running = world(
        protocol(name, **CARRY_ON),
        {"kind": "sensor", "outputs": ["gyro1"], "from_s": 0.5, "to_s": 2},
    )
    running.run(1.9)
    for board in running.boards:
        assert (board.agent.status.faults, board.agent.status.trusted) == (
            (("degraded", "arm1"),),
            True,
        )
    assert all(running._inputs)
    assert abs(running.state[6]) < 0.06
    running.run(7)
    assert all(board.agent.status.guaranteed for board in running.boards)


@pytest.mark.parametrize(
    ("outputs", "tables"),
    [(["angle1"], CARRY_ON), ([f"gyro{i}" for i in range(1, 7)], CARRY_ON), (["gyro1"], {})],
    ids=["not detectable", "each but not all", "the default"],
)
def test_other_losses_go_safe(outputs, tables):
    running = world(
        protocol("cube_budget", **tables), {"kind": "sensor", "outputs": outputs, "from_s": 0.2}
    )
    running.run(1.4)
    assert reasons(agent(running, "arm3")) == {"sensor_failed"}
    assert not any(running._inputs)


def test_a_stable_plant_goes_on_without_an_agent():
    crash = {"kind": "crash", "agents": ["tank1"], "from_s": 2, "to_s": 20}
    off = {"simulation": {"x0": [0.33, 294.7, 0.4, 302]}}
    running = world(protocol("two_tanks", **CARRY_ON, **off), crash)
    running.run(19)
    assert agent(running, "tank2").status.faults == (("degraded", "tank1"),)
    assert np.any(running._inputs[2:])
    running.run(30)
    assert (reasons(agent(running, "tank2")) <= {"settling"}, apart(running)) == (True, 0)
