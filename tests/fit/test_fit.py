"""`fit` finds known plants, and writes networks that work."""

import math
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import dlsim, lfilter

from ebse_can.core.protocol import Protocol
from ebse_can.errors import DesignError, InputError
from ebse_can.fit import fit_network, read_samples
from ebse_can.fit.linear import Model, propagate
from ebse_can.fit.refine import Problem, first_trial, refined
from ebse_can.network.build import load_network
from ebse_can.recording import Recording
from ebse_can.sim.offline import Quantizer, estimate_rows
from tests.fit.test_fit_plants import (
    closed_loop,
    fit_percent,
    heater_steps,
    random_system,
    samples_of,
    simulate,
    two_heaters,
)
from tests.support import CONFIGS, SHARED, needs_shared, network_from


def fit(y, u=None, rate_hz=10.0, **options):
    return fit_network(samples_of(y, u, rate_hz), "plant", **options)


def lag(ticks=400, pole=0.9, noise=0.02):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.normal(size=(1, ticks // 10)), 10, axis=1)
    return lfilter([0, 0.1], [1, -pole], u) + noise * rng.normal(size=u.shape), u


def poles(fitted):
    return np.sort_complex(np.linalg.eigvals(fitted.network.A))


@given(st.integers(0, 2**32), st.integers(1, 6), st.booleans())
def test_propagation_agrees_with_scipy(seed, order, repeated_poles):
    rng = np.random.default_rng(seed)
    A = 0.9 * np.eye(order) + np.eye(order, k=1)
    A = A if repeated_poles else rng.normal(size=(order, order)) / order
    drive, x0 = rng.normal(size=(order, 30)), rng.normal(size=order)
    expected = dlsim((A, np.eye(order), np.eye(order), 0 * A, 1), drive.T, x0=x0)[2].T
    assert propagate(A, drive, x0) == pytest.approx(expected, rel=1e-7, abs=1e-7)


def test_two_real_poles_can_become_a_complex_pair():
    u = np.random.default_rng(0).normal(size=(1, 300))
    y = lfilter([0, 1, 0.5], [1, -1.6, 0.68], u)
    guess = Model(np.diag([0.6, 0.9]), np.ones((2, 1)), np.ones((1, 2)), np.zeros(1), np.zeros(2))
    trial = refined(first_trial(Problem(y, y == y, u, 0.999), guess), 60)
    assert np.poly(trial.model.A) == pytest.approx([1, -1.6, 0.68], abs=1e-5)


@settings(max_examples=5)
@given(st.integers(0, 2**32), st.integers(2, 6), st.integers(1, 3), st.integers(1, 2))
def test_a_random_system_is_found_and_its_file_holds_on_a_fresh_run(seed, order, outputs, inputs):
    rng = np.random.default_rng(seed)
    system = random_system(rng, order, outputs, inputs)
    fitted = fit(*system.record(rng, 800, hold=3)[:2])
    network = network_from(tomllib.loads(fitted.text()))
    y, u, _ = system.record(rng, 800, hold=3)
    assert len(network.states) <= order
    assert fit_percent(y, simulate(network, u)).min() > 92
    assert fitted.score.fit_percent.min() > 85
    assert network.fingerprint == fitted.network.fingerprint
    rows = (quantizer := Quantizer(network)).rows(np.vstack([y, u]).T.tolist())
    assert estimate_rows(Protocol(network), rows)["measurements_sent"] < 0.1
    assert not quantizer.report()["out_of_range"]


def test_missing_cells_cost_little():
    rng = np.random.default_rng(5)
    system = random_system(rng, 2, 2, 2)
    y, u, _ = system.record(rng, 800)
    y[rng.random(y.shape) < 0.1] = u[rng.random(u.shape) < 0.05] = math.nan
    _, fresh, clean = system.record(rng, 800)
    assert fit_percent(clean, simulate(fit(y, u).network, fresh)).min() > 96


def test_the_held_out_rows_are_not_fitted():
    y, u = lag()
    honest = fit(y, u, order=1, focus="simulation").score
    y[:, honest.first_tick :] *= -1
    spoilt = fit(y, u, order=1, focus="simulation").score
    assert spoilt.simulated == pytest.approx(honest.simulated, abs=0.02)
    held_out = slice(honest.first_tick, None)
    expected = fit_percent(y[:, held_out], spoilt.simulated[:, held_out])
    assert spoilt.fit_percent == pytest.approx(expected)
    assert expected < 0 < 90 < honest.fit_percent


def test_a_start_at_rest_gives_the_operating_point_and_holds_on_another_run():
    rng = np.random.default_rng(1)
    u, other = heater_steps(rng), heater_steps(rng, 900)
    network = fit(two_heaters(rng, u), u).network
    points = [each.operating_point for each in network.outputs + network.inputs]
    assert points == pytest.approx([21, 21, 0, 0], abs=0.3)
    assert network.x0 == pytest.approx(0, abs=1e-4)
    assert fit_percent(two_heaters(rng, other), simulate(network, other)).min() > 93


def test_a_start_far_from_rest_goes_into_x0_and_not_into_the_operating_point():
    y, u = lag()
    network = fit(50 + y + 8 * 0.9 ** np.arange(400), u + 100).network
    assert network.file.observer.x0 == pytest.approx([58], abs=0.1)
    (output,), (power,) = network.outputs, network.inputs
    assert output.operating_point - 50 == pytest.approx(power.operating_point - 100, abs=0.02)


def test_with_no_inputs_the_poles_and_the_noise_are_found():
    rng = np.random.default_rng(2)
    y = lfilter([1], [1, -0.9], rng.normal(size=(1, 4000))) + 2 * rng.normal(size=4000) + 40
    fitted = fit(y)
    kalman = fitted.network.file.observer.kalman
    assert poles(fitted) == pytest.approx([0.9], abs=0.02)
    assert [kalman.Q[0][0], kalman.R[0][0]] == pytest.approx([1, 4], rel=0.2)
    assert fitted.network.outputs[0].operating_point == pytest.approx(40, abs=0.5)


def test_feedback_is_noticed_and_does_not_bias_the_model():
    y, u = closed_loop(np.random.default_rng(0), 1000, disturbance=0.3)
    fitted = fit(y, u, order=1)
    assert poles(fitted) == pytest.approx([0.9], abs=0.03)
    assert "a loop was closed" in fitted.warnings[0]
    assert abs(poles(fit(y, u, order=1, focus="simulation"))[0] - 0.9) > 0.04


def test_an_unstable_fit_is_refused_unless_allowed():
    y, u = closed_loop(np.random.default_rng(0), 500, pole=1.1, disturbance=0.1)
    with pytest.raises(DesignError, match=r"run\.csv: the fit is unstable.*--allow-unstable"):
        fit(y, u, order=1)
    fitted = fit(y, u, order=1, allow_unstable=True)
    assert poles(fitted) == pytest.approx([1.1], abs=0.02)
    assert not fitted.summary()["stable"]


def test_an_integrator_is_stable_with_a_warning_and_a_near_operating_point():
    y, u = lag(pole=1.0)
    fitted = fit(y, u + 7, order=1)
    assert 0.999 < poles(fitted)[0].real < 1
    assert "does not settle" in fitted.warnings[0]
    assert y.min() < fitted.network.outputs[0].operating_point < y.max()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y, u: (y[:, :30], u[:, :30]), "too short: 30 rows"),
        (lambda y, u: (y, 0 * u + 3), "input 'u1' is constant at 3"),
        (lambda y, u: (0 * y, u), "output 'y1' is constant"),
        (lambda y, u: (y, np.vstack([u, 5 - 2 * u])), "'u2' duplicates 'u1'"),
        (lambda y, u: (y, np.vstack([u, y, u + y])), "'u3' duplicates 'u1' and 'u2'"),
        (lambda y, u: (y * math.nan, u), "'y1' has too few samples: 0"),
        (lambda y, u: (y * 1e200, u), "'y1' goes from"),
    ],
)
def test_data_that_cannot_support_a_model_is_refused(change, message):
    with pytest.raises(InputError, match=rf"^run\.csv: .*{message}"):
        fit(*change(*lag()))


def test_an_order_needs_enough_rows():
    with pytest.raises(InputError, match="--order 20: the recording is too short"):
        fit(*lag(100), order=20)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y, u: (y, u[:, ::-1]), "'y1' is poor"),
        (lambda y, u: (y, np.vstack([u, np.cos(np.arange(400))])), "'u2' is a single sine"),
        (lambda y, u: (y, np.vstack([u, u[:, ::-1]])), "'u2' has next to no effect"),
        (lambda y, u: (y, np.vstack([u, np.arange(400) > 380])), "'u2' stays constant until"),
        (lambda y, u: (y, np.vstack([u, u + 0.05 * u[:, ::-1]])), "'u2' nearly duplicates"),
    ],
)
def test_weak_data_gives_a_warning(change, message):
    assert message in " ".join(fit(*change(*lag()), order=1).warnings)


def test_the_bus_is_chosen_to_carry_the_rate():
    y, u = lag()
    slow, fast = (fit(y, u, rate_hz, order=1).network for rate_hz in (10, 3000))
    assert not slow.file.bus.fd
    assert fast.file.bus.fd
    assert Protocol(fast).misfit() is None


def test_names_that_results_use_are_not_given_to_states():
    samples = samples_of(*lag())
    samples = replace(samples, outputs=replace(samples.outputs, names=["tick"]))
    assert fit_network(samples, "plant", order=2).network.state_names == ("tick_", "hidden1")


@needs_shared
def test_the_tclab_model_beats_the_shipped_one_and_is_physical():
    names = ["temp1", "temp2"], ["heater1", "heater2"]
    samples = read_samples(Recording(SHARED / "data/tclab/steps.csv"), *names, 1.0)
    y, u = samples.outputs.values, samples.inputs.values
    ours, shipped = fit_network(samples, "tclab").network, load_network(CONFIGS / "tclab.toml")
    errors = [np.linalg.norm(y - simulate(each, u), axis=1) for each in (ours, shipped)]
    assert (errors[0] < errors[1]).all()
    cold, hot = (simulate(ours, np.full((2, 2000), level))[:, -1] for level in (0, 100))
    assert cold == pytest.approx(y[:, 0], abs=0.5)
    assert hot == pytest.approx(simulate(shipped, np.full((2, 2000), 100))[:, -1], rel=0.15)
