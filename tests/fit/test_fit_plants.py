"""Plants with a known answer for the tests and the benchmark of `fit`, and checks of those."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import dlsim

from ebse_can.fit import Samples, Signals
from ebse_can.fit.linear import propagate


@dataclass
class System:
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    input_point: np.ndarray
    input_unit: np.ndarray
    output_point: np.ndarray

    def record(self, rng, ticks, noise=0.05, hold=1):
        """Noisy outputs, inputs and clean outputs. `noise` is a share of each output's spread."""
        steps = rng.normal(size=(self.B.shape[1], -(-ticks // hold)))
        u = np.repeat(steps, hold, axis=1)[:, :ticks]
        y = self.C @ propagate(self.A, self.B @ u, np.zeros(len(self.A)))
        hiss = noise * y.std(axis=1, keepdims=True) * rng.normal(size=y.shape)
        y += self.output_point[:, None]
        return y + hiss, u * self.input_unit[:, None] + self.input_point[:, None], y


def random_system(rng, order, outputs, inputs, slowest=0.97, decades=3):
    """Stable, with offsets, and with units that differ by up to so many decades either way."""
    blocks, left = [], order
    while left:
        radius = 1 - np.exp(rng.uniform(np.log(1 - slowest), np.log(0.8)))
        if left > 1 and rng.random() < 0.5:
            angle = np.exp(rng.uniform(np.log(1 - slowest), np.log(3)))
            cos, sin = radius * np.cos(angle), radius * np.sin(angle)
            blocks.append([[cos, sin], [-sin, cos]])
        else:
            blocks.append([[radius * rng.choice([1, 1, 1, -1])]])
        left -= len(blocks[-1])
    output_unit, input_unit = (10 ** rng.uniform(-decades, decades, n) for n in (outputs, inputs))
    return System(
        block_diag(*blocks),
        rng.normal(size=(order, inputs)),
        rng.normal(size=(outputs, order)) * output_unit[:, None],
        rng.normal(size=inputs) * 10 * input_unit,
        input_unit,
        rng.normal(size=outputs) * 100 * output_unit,
    )


def closed_loop(rng, ticks, pole=0.9, gain=0.6, disturbance=1.0):
    """x(k+1) = pole x + u + disturbance, under proportional control with set-point steps."""
    setpoint = np.repeat(rng.normal(size=ticks), 20)
    x, rows = 0.0, []
    for tick in range(ticks):
        y = x + 0.05 * rng.normal()
        rows.append((y, u := gain * (setpoint[tick] - y)))
        x = pole * x + u + disturbance * rng.normal()
    return np.hsplit(np.array(rows), 2)[0].T, np.array(rows)[:, 1:].T


def two_heaters(rng, u, ambient=21.0):
    """Two coupled heaters that also radiate, seen through lagging and noisy probes."""
    core, probe, rows = np.full(2, ambient), np.full(2, ambient), []
    draught = 0.0
    for power in u.T:
        rows.append(probe + 0.05 * rng.normal(size=2))
        draught += -0.01 * draught + 0.06 * rng.normal()
        radiation = 3e-11 * ((core + 273) ** 4 - (ambient + 273) ** 4)
        flow = 0.003 * (ambient + draught - core) + 0.0015 * (core[::-1] - core) - radiation
        probe = probe + (core - probe) / 16
        core = core + flow + np.array([0.0036, 0.0019]) * power
    return np.array(rows).T.round(2)


def heater_steps(rng, ticks=600):
    u = np.zeros((2, ticks))
    for row, start in zip(u, (10, 100), strict=True):
        for tick in range(start, ticks, 170):
            row[tick:] = rng.uniform(0, 30) if row[tick - 1] > 40 else rng.uniform(50, 100)
    return u.round()


def samples_of(y, u=None, rate_hz=10.0):
    u = np.empty((0, y.shape[1])) if u is None else u
    outputs, inputs = (
        Signals([f"{letter}{i + 1}" for i in range(len(rows))], [""] * len(rows), rows)
        for letter, rows in (("y", y), ("u", u))
    )
    return Samples(Path("run.csv"), rate_hz, outputs, inputs)


def simulate(network, u, x0=None):
    """The file's model from `observer.x0`, by scipy, on absolute values."""
    y_point, u_point = (
        np.array([each.operating_point for each in side])
        for side in (network.outputs, network.inputs)
    )
    system = network.A, network.B, network.C, np.zeros((len(y_point), len(u_point))), 1
    return (dlsim(system, u.T - u_point, x0=network.x0 if x0 is None else x0)[1] + y_point).T


def fit_percent(y, model):
    spread = np.linalg.norm(y - y.mean(axis=1, keepdims=True), axis=1)
    return 100 * (1 - np.linalg.norm(y - model, axis=1) / spread)


def test_the_recordings_follow_their_system():
    rng = np.random.default_rng(0)
    system = random_system(rng, 5, 2, 2)
    noisy, u, clean = system.record(rng, 2000)
    deviation = (u.T - system.input_point) / system.input_unit
    expected = dlsim((system.A, system.B, system.C, np.zeros((2, 2)), 1), deviation)[1]
    assert np.allclose(clean.T, expected + system.output_point, rtol=1e-9, atol=0)
    assert np.allclose(fit_percent(clean, noisy), 95, atol=0.3)
