"""`fit` on plants that integrate or are slow to respond, and from MATLAB's and NumPy's files."""

import json

import numpy as np
import pytest
from scipy.io import savemat
from scipy.signal import dlsim, lfilter

from ebse_can import load_network
from tests.fit.test_fit import fit, lag, poles
from tests.support import cli


@pytest.mark.parametrize("seed", range(3))
def test_a_ball_that_is_gently_held_on_a_beam_is_a_double_integrator(seed):
    rng, position, speed, rows = np.random.default_rng(seed), 0.0, 0.0, []
    for wish in lfilter([0.006], [1, -0.7], rng.normal(size=1000)):
        angle = wish - 0.05 * position - 0.06 * speed
        rows.append((position + 0.001 * rng.normal(), angle))
        push = 7 * (angle + 0.01 * rng.normal())
        position, speed = position + 0.1 * speed + 0.005 * push, speed + 0.1 * push
    y, u = np.array(rows).T[:, None]
    assert poles(fit(y, u)) == pytest.approx([1, 1], abs=0.03)


@pytest.mark.parametrize("delays", [(12,), (60,), (30, 0), (8, 20)])
def test_a_long_dead_time_is_found_to_the_tick(delays):
    rng = np.random.default_rng(len(delays) + delays[0])
    u = np.repeat(rng.normal(size=(len(delays), 40)), 30, axis=1)
    clean = sum(
        lfilter([0] * d + [0, 0.1], [1, -0.9], each) for d, each in zip(delays, u, strict=True)
    )
    fitted = fit(clean[None] + 0.03 * rng.normal(size=(1, 1200)), u)
    network = fitted.network
    assert fitted.dead_ticks == delays
    assert len(network.states) == 1 + sum(delays)
    inputs = u[:, max(delays) :].T - [each.operating_point for each in network.inputs]
    system = network.A, network.B, network.C, np.zeros((1, len(u))), 1
    simulated = dlsim(system, inputs, x0=network.x0)[1][:, 0] + network.outputs[0].operating_point
    assert np.abs(simulated - clean[max(delays) :]).max() < 0.05


def test_a_slow_chain_of_lags_is_not_taken_for_a_dead_time():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.normal(size=(1, 20)), 60, axis=1)
    y = lfilter([0, 0.001], np.poly([0.9] * 3), u)
    assert not fit(y + 0.005 * rng.normal(size=y.shape), u).dead_ticks


def fields(y, u):
    return np.rec.fromarrays([y, u], names="y,u")


FILES = {
    "rows.mat": (lambda p, y, u: savemat(p, {"y": y, "u": u, "Ts": 0.1, "gain": [1, 2]}), "y", "u"),
    "struct.mat": (
        lambda p, y, u: savemat(p, {"log": {"y": y[:, None], "u": u}}),
        "log.y",
        "log.u",
    ),
    "matrix.mat": (lambda p, y, u: savemat(p, {"z": np.array([u, y])}), "z2", "z1"),
    "named.npz": (lambda p, y, u: np.savez_compressed(p, y=y, u=u, note="text"), "y", "u"),
    "data.npy": (lambda p, y, u: np.save(p, np.c_[y, u]), "data1", "data2"),
    "fields.npy": (lambda p, y, u: np.save(p, fields(y, u)), "y", "u"),
}


@pytest.mark.parametrize("name", FILES)
def test_a_data_file_gives_the_model_that_its_numbers_do(name, tmp_path):
    save, output, driven = FILES[name]
    y, u = lag()
    save(tmp_path / name, y[0], u[0])
    options = "--outputs", output, "--inputs", driven, "--rate=10", "--json"
    summary = json.loads(cli("fit", tmp_path / name, *options).stdout)
    assert summary["poles"] == pytest.approx(np.array(fit(y, u).summary()["poles"]))


def test_a_data_files_time_gives_the_rate(tmp_path):
    y, u = lag()
    np.savez(path := tmp_path / "a.npz", t=np.arange(400) / 25, y=y, u=u)
    assert (
        json.loads(cli("fit", path, "--outputs=y", "--inputs=u", "--json").stdout)["rate_hz"] == 25
    )


@pytest.mark.parametrize("suffix", [".mat", ".npz", ".npy"])
def test_a_damaged_data_file_is_named(suffix, tmp_path):
    (path := tmp_path / f"a{suffix}").write_bytes(b"y,u\n1,2\n" * 40)
    assert f"a{suffix}: cannot read it" in cli("fit", path, "--outputs=y", status=2).stderr


@pytest.mark.parametrize("with_speed", [False, True])
def test_a_motor_is_fitted_through_its_wraps(with_speed, tmp_path):
    rng = np.random.default_rng(0)
    torque = np.repeat(rng.normal(0.2, 1, size=50), 30)
    speed = lfilter([0, 1.5], [1, -0.9], torque)
    angle = (lfilter([0, 1], [1, -1], speed) + 0.05 * rng.normal(size=1500)) % 360
    rows = np.c_[angle, speed + 0.1 * rng.normal(size=1500), torque]
    np.savetxt(
        data := tmp_path / "run.csv", rows, delimiter=",", header="angle,speed,torque", comments=""
    )
    options = "--outputs", "angle", *["speed"] * with_speed, "--inputs=torque", "--rate=50"
    assert "give --wraps angle=LOW:HIGH" in cli("fit", data, *options).stderr
    cli("fit", data, *options, "--wraps", "angle=0:360", "--out", out := tmp_path / "motor.toml")
    network = load_network(out)
    assert np.sort(np.linalg.eigvals(network.A)) == pytest.approx([0.9, 1], abs=0.005)
    assert json.loads(cli("estimate", out, data, "--json").stdout)["measurements_sent"] < 0.1
