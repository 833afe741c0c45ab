import re

import numpy as np
import pytest

from ebse_can.results.innovations import InnovationWatch
from ebse_can.sim.offline import estimate_rows, simulated_rows
from tests.support import CONFIGS, REACTOR_BUDGET, cli, protocol, raw_config


def misfits(name, ticks, seed=0, simulation=None, **tables):
    chosen = protocol(
        name, simulation=raw_config(name)["simulation"] | (simulation or {}), **tables
    )
    watch = InnovationWatch(chosen)
    estimate_rows(chosen, simulated_rows(chosen, seed, ticks), on_tick=watch.add)
    return watch.summary()


@pytest.mark.parametrize("name", ["cube", "cube_budget"])
def test_a_right_model_and_a_passing_push_name_no_sensor(name):
    assert misfits(name, 2400) == {}


@pytest.mark.parametrize("tables", [{}, {"trigger": REACTOR_BUDGET}], ids=["paper", "budget"])
def test_a_noisier_sensor_is_named_first(tables):
    found = misfits("batch_reactor", 2400, simulation={"measurement_noise": [0.01, 0.04]}, **tables)
    assert max(found, key=lambda name: found[name]["ratio"]) == "y2"
    assert found["y2"]["share"] == 1


def test_a_weak_motor_shows_at_its_own_arm():
    B = np.array(raw_config("cube")["model"]["B"]) * [1, 1, 0.6, 1, 1, 1]
    assert next(iter(misfits("cube", 2400, simulation={"plant": {"B": B.tolist()}}))) == "angle3"


@pytest.mark.sweep
def test_the_monitor_and_the_report_name_it(tmp_path):
    text = re.sub(r"offset_\w+ = .*", "", (CONFIGS / "four_tanks.toml").read_text())
    (path := tmp_path / "net.toml").write_text(text.replace("from_s = 900", "from_s = 0"))
    log, page = tmp_path / "bus.log", tmp_path / "page.html"
    cli("simulate", path, "--seconds=200", "--log", log, "--report", page)
    assert "did not fit their sensor&#x27;s noise: level1" in page.read_text()
    assert "check the model: level1" in cli("monitor", path, "--from", log).stdout
