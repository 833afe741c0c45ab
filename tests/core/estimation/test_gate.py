import numpy as np
import pytest

from ebse_can.core.estimation import state_bounds
from tests.support import REACTOR_BUDGET, protocol, raw_config
from tests.worlds import agent, traced, world


def gated(name, gate=5, **tables):
    agents = raw_config(name)["agents"]
    for group in (group for each in agents for group in each.get("sensors", [])):
        group["gate"] = gate
    return protocol(name, agents=agents, **tables)


@pytest.mark.parametrize(
    ("name", "output", "tables"),
    [
        ("batch_reactor", "y1", {}),
        ("batch_reactor", "y1", {"trigger": REACTOR_BUDGET}),
        ("two_tanks", "temp1", {}),  # it has no Kalman design, so the gate learns the noise
    ],
)
def test_spikes_are_dropped_and_counted_and_cost_nothing(name, output, tables):
    quiet = raw_config(name)["simulation"] | {"x0": None, "disturbances": []}
    quiet["process_noise"] = [noise or 1e-3 for noise in quiet["process_noise"]]
    chosen, rate = gated(name, simulation=quiet, **tables), raw_config(name).get("rate_hz", 60)
    spikes = {"kind": "spike", "outputs": [output], "from_s": 60 / rate}
    clean, struck = traced(chosen, 300 / rate), traced(chosen, 300 / rate, spikes)
    assert "readings_gated" not in clean["events"]
    assert 5 < struck["events"]["readings_gated"] < 25
    assert struck["guaranteed"] == 1
    for state, bound in state_bounds(chosen.network).items():
        assert struck["max_from_central"][state] <= bound
    ungated = traced(protocol(name, simulation=quiet, **tables), 300 / rate, spikes)
    errors = [max(each["rms_error"].values()) for each in (clean, struck, ungated)]
    assert errors[1] < 1.3 * errors[0] < errors[2] / 3


def test_a_real_jump_gets_through_after_three_readings():
    jump = {"disturbances": [{"from_s": 1, "to_s": 1.01, "rate": [0, 180, 0, 0]}]}
    running = world(gated("batch_reactor", simulation=jump), sinks=[(blocks := []).append])
    running.run(3)
    assert agent(running, "probe2").diagnostics().readings_gated == {"y2": 3}
    running.finish()
    estimate, true = blocks[0].estimates[:, 0, 1], blocks[0].true[:, 1]
    assert np.flatnonzero(np.abs(estimate) > 0.5)[0] == np.flatnonzero(true > 0.5)[0] + 3
    assert estimate[-1] == pytest.approx(true[-1], abs=0.05)
