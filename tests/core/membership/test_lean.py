import pytest

from tests.support import NOISY, protocol
from tests.worlds import agent, apart, traced, world

LEAN = NOISY | {"protocol": {"lean": True}}


def test_lean_housekeeping_takes_under_half_the_bits():
    lean, plain = (traced(protocol("rav4_budget", **tables), 20) for tables in (LEAN, NOISY))
    assert (lean["guaranteed"], lean["events"]) == (1, {})
    housekeeping = [
        t["bits"] - t["by_kind"]["correction"]["bits"] for t in (lean["traffic"], plain["traffic"])
    ]
    assert housekeeping[0] < 0.5 * housekeeping[1]


@pytest.mark.parametrize("name", ["rav4", "rav4_budget"])
@pytest.mark.parametrize("at_s", [3.0, 3.25, 3.5])
def test_a_dead_board_is_noticed_as_soon(name, at_s):
    running = world(protocol(name, **LEAN), {"kind": "crash", "agents": ["imu"], "from_s": at_s})
    running.run(at_s + 1)
    assert ("peer_lost", "imu") in agent(running, "dashboard").status.faults


def test_lost_frames_are_still_repaired():
    running = world(protocol("rav4", **LEAN), {"kind": "loss", "probability": 0.1, "to_s": 6})
    running.run(7.1)
    assert apart(running) == 0
    assert "peer_lost" not in running.finish()["reasons"]
