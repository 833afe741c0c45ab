"""Models as people write them: feedthrough, measured inputs, poles, and plain numbers."""

import json
import math
import tomllib

import numpy as np
import pytest
import tomlkit
from hypothesis import given
from hypothesis import strategies as st

from ebse_can import DesignError, InputError, load_network
from ebse_can.core.protocol import Protocol
from ebse_can.network.placement import place, place_feedback
from ebse_can.network.plant import Plant
from tests.promise import excess
from tests.schedules import DIRECT_SEEDS, run_schedule
from tests.support import ROOT, cli, network_from
from tests.worlds import traced, world

CASES = ROOT / "tests/cases"
BUDGET = {"rule": "budget", "tolerance": {"position": 0.003, "speed": 0.02}}
BOTH_RULES = pytest.mark.parametrize("tables", [{}, {"trigger": BUDGET}], ids=["paper", "budget"])


def raw_case(name):
    return tomllib.loads((CASES / f"{name}.toml").read_text())


@pytest.mark.parametrize("name", ["textbook", "accelerometer"])
def test_the_cases_are_sound(name):
    assert json.loads(cli("check", CASES / f"{name}.toml", "--json").stdout)["ok"]


def test_a_double_pole_is_placed():
    network = load_network(CASES / "textbook.toml")
    assert np.poly(network.error_dynamics) == pytest.approx(np.poly([math.exp(-10 / 60)] * 2))


def test_numbers_mean_what_the_long_forms_do():
    raw = raw_case("textbook")
    del raw["model"]["D"]
    raw["controller"]["lqr"]["R"] = [[0.1]]
    assert network_from(raw).fingerprint == load_network(CASES / "textbook.toml").fingerprint


@given(st.integers(0, 10**6), st.integers(2, 5), st.integers(1, 3), st.booleans())
def test_any_repeated_poles_are_placed(seed, n, p, in_pairs):
    rng = np.random.default_rng(seed)
    A, C = np.eye(n) + rng.normal(size=(n, n)) / 30, rng.normal(size=(p, n))
    poles = [0.9 + 0.03j, 0.9 - 0.03j] * (n // 2) + [0.85] * (n % 2) if in_pairs else [0.9] * n
    wanted = np.poly(10 * (np.array(poles) - 1))
    for loop in (A - place(A, C, poles) @ C @ A, A + C.T @ place_feedback(A, C.T, poles)):
        assert np.poly(10 * (loop - np.eye(n))) == pytest.approx(wanted, abs=1e-5)


def test_the_controllers_poles_are_the_closed_loops():
    network = load_network(CASES / "accelerometer.toml")
    poles = np.linalg.eigvals((network.A + network.B @ network.F)[:2, :2])
    assert sorted(60 * np.log(poles), key=np.imag) == pytest.approx([-3 - 3j, -3 + 3j])
    assert not network.F[1].any()


def test_the_plant_shows_the_input_that_is_in_force_at_the_sample():
    raw = raw_case("accelerometer") | {"simulation": {}}
    *x, y = Plant(network_from(raw), 0, 0.002).step(1, [0, 0], [2, 0.5], [7, 7])
    assert y == pytest.approx(-9 * x[0] - 0.2 * x[1] + 2.5)


@BOTH_RULES
def test_the_mass_comes_to_rest_within_the_bound(tables):
    chosen = Protocol(network_from(raw_case("accelerometer") | tables))
    summary = traced(chosen, 5)
    assert abs(summary["true"][-1, 0]) < 0.01
    assert summary["guaranteed"] == 1 and excess(chosen, summary["blocks"]).max() <= 1


@BOTH_RULES
@pytest.mark.parametrize("one_board", [False, True])
def test_a_measured_input_is_told_once_and_cancelled(tables, one_board):
    raw = raw_case("accelerometer") | tables | {"simulation": {}}
    if one_board:
        raw["agents"][1]["actuators"].insert(0, raw["agents"].pop()["actuators"][0])
    chosen, told = Protocol(network_from(raw)), []
    running = world(chosen, tap=lambda _, frame_id, data: told.append(chosen.by_id[frame_id]))
    running.run(0.5)
    told.clear()
    running._inputs[1] = running._at_rest[-1][0] = 1.5
    running.run(4)
    assert abs(running.state[0]) < 0.005  # left alone, it would settle at 0.083
    assert running._inputs == pytest.approx([-1.5, 1.5], abs=0.05)
    assert sum(message.is_input and 1 in message.channels for message in told) == 1


def test_a_set_point_counts_the_feedthrough():
    raw = raw_case("accelerometer")
    raw["model"] |= {"C": [[1, 0]], "D": [[0.5, 0]]}
    wanted = {"name": "r", "output": "acceleration", "agent": "motor", "initial": 1}
    raw["controller"] |= {"setpoints": [wanted]}
    running = world(Protocol(network_from(raw | {"simulation": {}})))
    running.run(5)
    assert running.state[0] + 0.5 * running._inputs[0] == pytest.approx(1, abs=0.02)


def test_a_daemon_reads_one_input_and_drives_another(folder, local_bus):
    raw = raw_case("accelerometer") | {"rate_hz": 30}
    raw["model"] |= {"C": [[1, 0]], "D": 0}  # so that a reading of 0 suits a cancelled wind
    groups = {
        key: [g for a in raw["agents"] for g in a.get(key, [])] for key in ("sensors", "actuators")
    }
    raw["agents"] = [{"name": "all", "id": 1, **groups}]
    (folder / "net.toml").write_text(tomlkit.dumps(raw))
    (folder / "acceleration").write_text("0")
    (folder / "wind").write_text("1.5")
    agent = {
        "network": "net.toml",
        "agent": "all",
        "sensors": {
            n: {"driver": "file", "path": n, "max_age_s": 999} for n in ("acceleration", "wind")
        },
        "actuators": {"force": {"driver": "own:Force"}},
    }
    (folder / "own.py").write_text(
        "class Force:\n    def write(self, value):\n        print(value)\n"
    )
    (folder / "all.toml").write_text(tomlkit.dumps(agent))
    done = cli("run", folder / "all.toml", "--channel", local_bus, "--ticks=60", "--wait=0")
    *_, last, safe = map(float, done.stdout.split())
    assert (last, safe) == pytest.approx((-1.5, 0), abs=0.2)


@pytest.mark.parametrize("number", range(6))
def test_they_go_through_the_fault_schedules(number):
    assert run_schedule(2200 + 50 * number + DIRECT_SEEDS)[1]


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        (lambda raw: raw["model"].update(D=1), InputError, r"model\.D: wrong shape: it is 1x1"),
        (lambda raw: raw["controller"].update(poles=[-1]), InputError, "1 entries, but there must"),
        (lambda raw: raw["controller"].update(poles=[-1, "-1+2j"]), DesignError, "conjugate pairs"),
        (lambda raw: raw["model"]["inputs"][0].update(measured=True), InputError, "every input is"),
        (
            lambda raw: raw["agents"][1]["actuators"][0]["inputs"].append(
                raw["agents"].pop()["actuators"][0]["inputs"][0]
            ),
            InputError,
            r"agents\[1\]\.actuators\[0\]: it has both measured and driven",
        ),
    ],
)
def test_mistakes_are_named(change, error, text):
    change(raw := raw_case("accelerometer"))
    with pytest.raises(error, match=text):
        network_from(raw)
