"""What the optional keys make of the observer and the controller."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ebse_can.core.estimation import state_bounds
from ebse_can.core.protocol import Protocol
from ebse_can.errors import DesignError, InputError
from ebse_can.network.build import periodic
from ebse_can.network.plant import Plant
from ebse_can.sim.offline import Row, estimate_rows, simulated_rows
from tests.support import cli, network, network_from, protocol, random_raw, raw_config, read_table
from tests.worlds import traced


def slow_raw(seed, **options):
    raw, rng = random_raw(seed, **options), np.random.default_rng(seed)
    for group in (group for agent in raw["agents"] for group in agent["sensors"]):
        group["every"] = int(rng.choice([1, 2, 3, 5]))
    return raw


def kalman_filter(net, ys, us):
    """The textbook filter, run until its covariance repeats, and then on these samples."""
    A, B, C, Q, R = (
        net.A,
        net.B,
        net.C,
        *map(np.array, (net.file.observer.kalman.Q, net.file.observer.kalman.R)),
    )
    groups = [group for agent in net.agents for group in agent.sensors]
    P, x, rows, stds = np.eye(len(A)), net.x0, [], []
    for k in range(-1500, len(ys)):
        read = [i for group in groups if k % group.every == 0 for i in group.channels]
        K = P @ C[read].T @ np.linalg.inv(C[read] @ P @ C[read].T + R[np.ix_(read, read)])
        P = P - K @ C[read] @ P
        if k >= 0:
            rows.append(x := x + K @ (ys[k][read] - C[read] @ x))
            stds.append(np.sqrt(np.diag(P)))
            x = A @ x + B @ us[k]
        P = A @ (P + P.T) / 2 @ A.T + Q
    return np.array(rows) + net.operating_point, np.array(stds)


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_with_slow_sensors_the_centralized_observer_is_the_periodic_kalman_filter(seed):
    net, rng, blocks = network_from(slow_raw(seed)), np.random.default_rng(seed), []
    ys, us = (rng.integers(-900, 900, (60, len(each))) for each in (net.outputs, net.inputs))
    rows = [Row(y.tolist(), (u / 1000).tolist()) for y, u in zip(ys, us, strict=True)]
    estimate_rows(Protocol(periodic(net)), rows, [blocks.append])
    expected, stds = kalman_filter(net, ys / 1000, us / 1000)
    np.testing.assert_allclose(blocks[0].estimates[:, 0], expected, atol=1e-9)
    np.testing.assert_allclose(net.noise.state_std, stds[: len(net.cycle)], rtol=1e-7)


def test_a_recordings_empty_cells_between_slow_readings_are_normal(tmp_path):
    (path := tmp_path / "net.toml").write_text("""format = 1
name = "slow"
observer.kalman = { Q = [0.01], R = [0.1, 0.1] }
agents = [{ name = "a", id = 1, sensors = [{ outputs = ["y", "z"], threshold = 0.1, every = 3 }] }]
[model]
time = "discrete"
states = [{ name = "x" }]
outputs = [
  { name = "y", range = [-9, 9], resolution = 0.5 },
  { name = "z", range = [-9, 9], resolution = 0.5 },
]
A = [[0.9]]
C = [[1], [1]]
""")
    tables = []
    for between in (",", "8,8"):
        (tmp_path / "in.csv").write_text("y,z\n" + f"1,2\n{between}\n{between}\n" * 4)
        done = cli(
            "estimate", path, tmp_path / "in.csv", "--periodic", "--out", tmp_path / "out.csv"
        )
        assert done.stderr == ""
        tables.append(read_table(tmp_path / "out.csv"))
    assert tables[0]["sent_y"].tolist() == [1, 0, 0] * 4
    assert tables[0]["x"].tolist() == tables[1]["x"].tolist()


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_the_bound_with_slow_sensors_is_what_the_worst_signal_reaches(seed):
    net = network_from(slow_raw(seed, control=False))
    groups = (
        [g for a in net.agents for g in a.sensors],
        [g for a in net.agents for g in a.actuators],
    )
    worst = np.zeros(len(net.A))
    for end in range(len(net.cycle)):
        total, carried = 0, np.eye(len(net.A))
        for tick in range(end, end - 150, -1):
            step = net.cycle[tick % len(net.cycle)]
            for gain, kind in zip((step.L, step.input_error_gain), groups, strict=True):
                total += sum(
                    g.threshold * np.linalg.norm(carried @ gain[:, g.channels], axis=1)
                    for g in kind
                )
            carried = carried @ step.error_dynamics
        worst = np.maximum(worst, total)
    np.testing.assert_allclose(list(state_bounds(net).values()), worst, rtol=1e-4)


@pytest.mark.parametrize("budget", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_both_rules_keep_their_bound_with_slow_sensors(seed, budget):
    raw = slow_raw(seed) | (
        {"trigger": {"rule": "budget", "tolerance": {"x0": 0.05}}} if budget else {}
    )
    chosen = Protocol(network_from(raw))
    summary = traced(chosen, 2, seed=seed)
    assert (summary["guaranteed"], summary["events"]) == (1, {})
    assert 0 < summary["max_from_central"]["x0"] <= state_bounds(chosen.network)["x0"]


@pytest.mark.parametrize("design", ["kalman", "L"])
@pytest.mark.parametrize("seed", range(4))
def test_offset_free_meets_a_set_point_whatever_the_constant_error(seed, design):
    raw = random_raw(seed, states=3, agents=2, control=True, radius=0.7)
    if design == "L":
        raw["observer"] = {"L": network_from(raw).L.tolist()}
    for each in raw["model"]["inputs"]:
        each["range"] = [-300, 300]
    raw["controller"] |= {
        "setpoints": [{"name": "r", "output": "o0", "agent": "a0", "initial": 0.2}]
    }
    raw["simulation"] = {
        "plant": {"B": (0.9 * np.array(raw["model"]["B"])).tolist()},
        "disturbances": [{"from_s": 0, "to_s": 99, "rate": [3, -2, 1]}],
    }
    offsets = []
    for offset_free in (True, False):
        raw["controller"]["offset_free"] = offset_free
        chosen, blocks = Protocol(periodic(net := network_from(raw))), []
        estimate_rows(chosen, simulated_rows(chosen, 0, 500), [blocks.append])
        state = blocks[-1].true[-50:].mean(axis=0) - net.operating_point
        offsets.append(abs(net.C[0, :3] @ state - 0.2))
    assert offsets[0] < 0.001 < 0.005 < offsets[1]


def test_an_observer_that_models_the_delay_predicts_the_delayed_plant_exactly():
    quiet = {"simulation": {"x0": [1, -0.5, 0.5, 0]}, "protocol": {"window_s": 0.008}}
    observer = raw_config("batch_reactor")["observer"] | {"x0": [1, -0.5, 0.5, 0]}
    errors = [
        max(
            traced(protocol("batch_reactor", observer=observer | key, **quiet), 1)[
                "rms_central_error"
            ].values()
        )
        for key in ({"input_delay_s": 0.008}, {})
    ]
    assert errors[0] < 0.001 < 0.003 < errors[1]


def test_the_plant_takes_its_inputs_a_window_late_unless_it_is_discrete():
    cube, discrete = network("cube"), network_from(random_raw(1, control=True))
    assert Plant(cube, 0, 0.004).step(1, [0.0] * 8, [1.0] * 6, [3.0] * 6)[0] == pytest.approx(
        3 * 0.004 + (1 / 60 - 0.004) + Plant(cube, 0).noise(1)[0][0]
    )
    x, u = [0.0] * len(discrete.A), [1.0] * len(discrete.inputs)
    steps = [Plant(discrete, 0, delay).step(1, x, u, [0.0] * len(u)) for delay in (0, 0.004)]
    np.testing.assert_array_equal(*steps)


def changed(path, value):
    raw = table = raw_config("four_tanks")
    *parents, key = path
    for parent in parents:
        table = table.setdefault(parent, {}) if isinstance(table, dict) else table[parent]
    table[key] = value
    return raw


SETPOINT, SENSOR = ("controller", "setpoints", 0), ("agents", 0, "sensors", 0)


@pytest.mark.parametrize(
    ("path", "value", "text"),
    [
        ((*SETPOINT, "output"), "level3", r"setpoints\[0\].output: no output 'level3'"),
        ((*SETPOINT, "output"), "level2", r"setpoints\[1\].output: 'level2' is repeated"),
        ((*SETPOINT, "agent"), "lef", "Did you mean 'left'"),
        ((*SETPOINT, "range"), [0, 21], "goes beyond level1's range"),
        ((*SETPOINT, "range"), [13, 15], "initial: 12.4 is outside"),
        ((*SETPOINT, "range"), [15, 13], "is empty"),
        ((*SETPOINT, "ramp_per_s"), 0, "ramp_per_s"),
        ((*SENSOR, "every"), 0, "every"),
        ((*SENSOR, "every"), 1201, "repeats only after 1201 ticks"),
        ((*SENSOR, "gate"), -1, "gate"),
        (("simulation", "plant", "A"), [[1]], "simulation.plant.A: wrong shape"),
        (("simulation", "setpoints", 0, "value"), 21, r"setpoints\[0\].value: 21 is outside"),
        (("simulation", "setpoints", 0, "name"), "t", "no set-point 't'"),
        (("observer", "input_delay_s"), 0.2, "less than a tick"),
        (("model", "B"), [[1, 2], [1, 2], [0, 0], [0, 0]], "cannot hold target1, target2"),
    ],
)
def test_bad_values_are_named(path, value, text):
    with pytest.raises((InputError, DesignError), match=f"(?s)net.toml.*{text}"):
        network_from(changed(path, value))
