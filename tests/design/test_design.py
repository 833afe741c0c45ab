import json
import sys
import tomllib
from itertools import product

import numpy as np
import pytest
import tomlkit

from ebse_can import load_network
from ebse_can.core.estimation import all_groups, group_gains, state_bounds
from ebse_can.core.protocol import Protocol
from ebse_can.design import certificate
from ebse_can.design.bounds import Limits, decay_constants
from ebse_can.design.check import check_network, delayed_loop_radius
from ebse_can.sim.offline import Row, estimate_rows
from tests.support import (
    CONFIGS,
    SHARED,
    cli,
    needs_shared,
    network,
    network_from,
    random_raw,
    raw_config,
)
from tests.worlds import traced


def test_the_cars_bounds():
    result = json.loads(cli("check", "rav4", "--json").stdout)
    assert result["bound"]["speed"] == pytest.approx(0.146, abs=5e-4)
    assert result["paper_bound"] == pytest.approx(19, abs=1)
    assert result["inter_agent_stable"] is False
    assert 0 < result["worst_case_bus_load"] < 1


@pytest.mark.parametrize("seed", range(20))
def test_no_run_exceeds_the_bound(seed):
    net = network_from(random_raw(seed))
    summary, result = traced(Protocol(net), 5, seed=seed), state_bounds(net)
    assert all(0 < summary["max_from_central"][name] <= result[name] for name in result)


def test_a_worst_case_signal_reaches_the_bound():
    """Each sample stays just under its threshold, in the direction that hurts the speed most."""
    net, ticks = (
        network("rav4", observer=raw_config("rav4")["observer"] | {"x0": [30, 0, 0, 0]}),
        1500,
    )
    rows, prior = [], net.x0
    for tick in range(ticks):
        response = np.linalg.matrix_power(net.error_dynamics, ticks - 1 - tick)[0] @ net.L
        y = net.C @ prior
        for group in all_groups(net):
            part = response[list(group.channels)]
            y[list(group.channels)] += 0.97 * group.threshold * part / np.linalg.norm(part)
        rows.append(Row([out.count(v) for out, v in zip(net.outputs, y, strict=True)], []))
        prior = net.A @ prior
    summary = estimate_rows(Protocol(net), rows)
    assert summary["traffic"]["frames"] == 0
    assert 0.95 < summary["max_from_central"]["speed"] / state_bounds(net)["speed"] <= 1


@pytest.mark.parametrize("pole", [0.0, -0.9, 0.999, 1 - 1e-8])
def test_the_sums_tail_is_never_cut_off(pole):
    raw = random_raw(0, states=1, agents=1, control=False)
    p = len(raw["model"]["outputs"])
    raw["model"] |= {"A": [[1.0]], "C": [[1.0]] + [[0.0]] * (p - 1)}
    raw["observer"] = {"L": [[1 - pole] + [0.0] * (p - 1)]}
    exact = (1 - pole) / (1 - abs(pole))
    assert exact * (1 - 1e-7) <= group_gains(network_from(raw))[0, 0, 0] < exact * (1 + 1e-5)


@pytest.mark.parametrize("name", ["cube", "rav4", "tclab", "two_tanks", "batch_reactor"])
def test_the_decay_constants_hold_for_every_power(name):
    dynamics = network(name).error_dynamics
    m, rho = decay_constants(dynamics)
    for k in [*range(300), 1000, 5000]:
        assert np.linalg.norm(np.linalg.matrix_power(dynamics / rho, k), 2) <= m * (1 + 1e-9)


def test_the_papers_bounds_on_a_scalar_network():
    raw = random_raw(0, states=1, agents=1, control=False)
    raw["model"] = {
        "time": "discrete",
        "states": [{"name": "x"}],
        "A": [[0.5]],
        "C": [[1]],
        "outputs": [{"name": "y", "range": [-1, 1], "resolution": 0.01}],
    }
    raw |= {"observer": {"L": [[0.5]]}, "simulation": {}}
    raw["agents"] = [{"name": "a", "id": 1, "sensors": [{"outputs": ["y"], "threshold": 0.3}]}]
    limits = Limits(0.0, 0.06, 0.12, 1.0, 0.3, 0.6)
    paper = check_network(network_from(raw), limits)["paper"]
    expected = {"theorem_1": 0.2, "theorem_2": 0.32, "corollary_1": 1.92, "corollary_2": 0.32}
    assert {key: paper[key] for key in expected} == pytest.approx(expected, rel=0.02)
    from_lemma = check_network(network_from(raw), Limits(estimator_disturbance=0.06))["paper"]
    assert from_lemma["inter_agent_error"] == pytest.approx(0.12 / (1 - 0.5))


def holds_for(net, P, subsets):
    terms = certificate.switching_terms(net)
    for chosen in subsets:
        each = net.A + sum(U @ V for (U, V), on in zip(terms, chosen, strict=True) if on)
        if np.linalg.eigvalsh(P - each.T @ P @ each)[0] <= 0:
            return False
    return np.linalg.eigvalsh(P)[0] > 0


def test_lemma_1_on_the_shipped_networks():
    tanks = network("two_tanks")
    assert holds_for(tanks, certificate.find_certificate(tanks).P, product((0, 1), repeat=4))
    for name in ("tclab", "cube", "cube_budget"):
        result = check_network(network(name), Limits())
        assert (result["ok"], result["inter_agent_stable"]) == (True, False)
        assert "needs resets" in result["advice"][0]


def test_the_linear_test_certifies_twenty_groups():
    raw = random_raw(4, states=12, agents=14, control=False, radius=0.6)
    raw["observer"]["kalman"]["Q"] = [1e-5] * 12
    net = network_from(raw)
    groups, found = len(certificate.switching_terms(net)), certificate.find_certificate(net)
    assert groups >= 20
    assert "sufficient" in found.reason
    assert holds_for(net, found.P, np.random.default_rng(0).integers(0, 2, (500, groups)))


def test_a_solvers_word_is_not_taken(monkeypatch):
    monkeypatch.setattr(certificate, "_maximize", lambda margin, P, _: np.eye(P.shape[0]))
    assert certificate.find_certificate(network("tclab")).P is None


def test_check_does_without_the_solver(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    result = check_network(network("two_tanks"), Limits())
    assert (result["ok"], result["inter_agent_stable"]) == (True, False)
    assert "[design]" in result["certificate_reason"]


def twitchy():
    """An integrator under a gain that is stable only if the input acts at once."""
    channel = {"range": [-1, 1], "resolution": 0.001}
    return {
        "format": 1,
        "name": "twitchy",
        "rate_hz": 10,
        "protocol": {"window_s": 0.07},
        "model": {
            "time": "continuous",
            "states": [{"name": "x"}],
            "A": [[0]],
            "B": [[1]],
            "C": [[1]],
            "outputs": [{"name": "y"} | channel],
            "inputs": [{"name": "u"} | channel],
        },
        "observer": {"L": [[1]]},
        "controller": {"K": [[18]]},
        "agents": [
            {
                "name": "a",
                "id": 1,
                "sensors": [{"outputs": ["y"], "threshold": 0.1}],
                "actuators": [{"inputs": ["u"]}],
            }
        ],
    }


def test_the_loop_is_checked_with_the_windows_delay():
    net = network_from(twitchy())
    assert delayed_loop_radius(net, 0.0) == pytest.approx(0.8)
    assert delayed_loop_radius(net, 0.07) == pytest.approx(np.sqrt(18 * 0.07))


@pytest.mark.parametrize(
    ("raw", "expected"),
    [
        (twitchy(), "70 ms after sampling, the loop is unstable"),
        (raw_config("cube") | {"bus": {"bitrate": 50_000}}, "Raise the bit rate"),
        (raw_config("batch_reactor") | {"observer": {"L": [[0, 0]] * 4}}, "(I-LC)A is unstable"),
    ],
)
def test_a_failing_design_exits_with_1_and_still_prints_json(tmp_path, raw, expected):
    (tmp_path / "net.toml").write_text(tomlkit.dumps(raw))
    done = cli("check", tmp_path / "net.toml", "--json", status=1)
    assert expected in done.stderr
    assert {"bound", "paper_bound", "inter_agent_stable"} < set(json.loads(done.stdout))
    assert "The design fails." in cli("check", tmp_path / "net.toml", status=1).stdout


@needs_shared
@pytest.mark.sweep
def test_tune_meets_the_cars_bounds_with_fewer_frames(tmp_path):
    bounds, out = state_bounds(network("rav4")), tmp_path / "tuned.toml"
    tolerances, data = [f"{k}={v}" for k, v in bounds.items()], SHARED / "data/rav4/drive.csv"
    cli("tune", "rav4", "--tolerance", *tolerances, "--data", data, "--out", out)
    assert all(state_bounds(load_network(out))[name] <= bounds[name] for name in bounds)
    frames = [
        json.loads(cli("estimate", n, data, "--json").stdout)["traffic"]["frames"]
        for n in (out, "rav4")
    ]
    assert frames[0] < 0.97 * frames[1]


def test_tune_in_simulation_keeps_comments_and_chooses_a_reset_period(tmp_path):
    out, curve = tmp_path / "tuned.toml", tmp_path / "curve.csv"
    options = "--tolerance", "x1=0.1", "x3=0.2", "--seconds=5", "--loss=0.05", "--curve", curve
    result = json.loads(cli("tune", "batch_reactor", *options, "--out", out, "--json").stdout)
    bounds = state_bounds(tuned := load_network(out))
    assert 0.99 < max(bounds["x1"] / 0.1, bounds["x3"] / 0.2) <= 1
    assert tuned.file.reset.period_s == result["reset_period_s"]
    old, new = ((path).read_text().splitlines() for path in (CONFIGS / "batch_reactor.toml", out))
    changed = [after for before, after in zip(old, new, strict=True) if before != after]
    assert all("threshold" in line or "period_s" in line for line in changed)
    points = np.loadtxt(curve, delimiter=",", skiprows=1)
    assert points[0, 1] > points[-1, 1]  # a wider tolerance sends less
    assert points[0, 3] < points[-1, 3]  # and errs more


def test_tune_switches_between_the_rules(tmp_path):
    budget, paper = tmp_path / "budget.toml", tmp_path / "paper.toml"
    cli(
        "tune",
        "two_tanks",
        "--rule=budget",
        "--tolerance",
        "T1=0.1",
        "--seconds=50",
        "--out",
        budget,
    )
    assert tomllib.loads(budget.read_text())["trigger"] == {
        "rule": "budget",
        "tolerance": {"T1": 0.1},
    }
    assert json.loads(cli("check", budget, "--json").stdout)["bound"]["T1"] == 0.1
    cli("tune", "rav4_budget", "--rule=paper", "--seconds=1", "--out", paper)
    assert state_bounds(load_network(paper))["speed"] <= 0.145
    assert "Did you mean 'T1'" in cli("tune", budget, "--tolerance", "t1=1", status=2).stderr
