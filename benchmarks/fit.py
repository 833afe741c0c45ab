"""How well `fit` does on runs that it has not seen, and how long it takes."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import CONFIGS, DATA, EBSE, have_recordings, table, timed
from ebse_can.fit import fit_network, read_samples
from ebse_can.network.build import load_network
from ebse_can.recording import Recording
from tests.fit import test_fit_plants as plants

_SYSTEMS = 50
_LONG_ROWS = 100_000


def run(seconds: float | None) -> None:
    titles = ["systems", "worst fit", "median fit", "at 90% or more", "order too high"]
    table(
        ["random systems of order 2 to 6, 5% noise", *titles],
        [
            ["2,000 rows", *_random_systems(2000, 0.97, 0)],
            ["500 rows", *_random_systems(500, 0.97, 0)],
            ["2,000 rows, poles up to 0.995", *_random_systems(2000, 0.995, 0)],
            ["2,000 rows, 5% of all cells empty", *_random_systems(2000, 0.97, 0.05)],
        ],
    )
    if have_recordings():
        _tclab()
    table(
        ["100,000 rows, order 6", "seconds", "MB", "`estimate`'s seconds", "ratio"],
        [
            ["2 outputs, 2 inputs", *_long_run(2, 2, 0)],
            ["3 outputs, 2 inputs, and one not logged", *_long_run(3, 3, 1)],
            ["2 outputs, no input logged", *_long_run(2, 2, 2)],
        ],
    )


def _random_systems(ticks: int, slowest: float, missing: float) -> list[object]:
    """A system's fit is that of its worst output, on a fresh noisy run. Its own model has 95%."""
    fits, too_high = [], 0
    for seed in range(_SYSTEMS):
        rng, order = np.random.default_rng([ticks, seed]), 2 + seed % 5
        system = plants.random_system(rng, order, *rng.integers(1, 4, 2), slowest)
        hold = int(rng.choice([1, 5, 25]))
        y, u, _ = system.record(rng, ticks, hold=hold)
        y[rng.random(y.shape) < missing] = u[rng.random(u.shape) < missing] = np.nan
        network = fit_network(plants.samples_of(y, u), "random").network
        y, u, _ = system.record(rng, 2000, hold=hold)
        fits.append(plants.fit_percent(y, plants.simulate(network, u)).min())
        too_high += len(network.states) > order
    return [_SYSTEMS, min(fits), float(np.median(fits)), sum(f >= 90 for f in fits), too_high]


def _tclab() -> None:
    names = ["temp1", "temp2"], ["heater1", "heater2"]
    samples = read_samples(Recording(DATA / "tclab/steps.csv"), *names, 1.0)
    fitted, y, u = fit_network(samples, "tclab"), samples.outputs.values, samples.inputs.values
    ours, shipped = (
        np.sqrt(np.mean((y - plants.simulate(network, u)) ** 2, axis=1))
        for network in (fitted.network, load_network(CONFIGS / "tclab.toml"))
    )
    order = len(fitted.network.states)
    table(
        [f"TCLab, order {order}", "RMS error", "configs/tclab.toml's", "ratio", "held-out fit"],
        zip(names[0], ours, shipped, ours / shipped, fitted.score.fit_percent, strict=True),
    )


def _long_run(outputs: int, inputs: int, unlogged: int) -> list[float]:
    """The baseline reads the same file and runs the fitted observer over it once."""
    rng = np.random.default_rng(0)
    y, u, _ = plants.random_system(rng, 6, outputs, inputs).record(rng, _LONG_ROWS, hold=5)
    samples = plants.samples_of(y, u[unlogged:])
    names = samples.outputs.names, samples.inputs.names
    with tempfile.TemporaryDirectory(prefix="ebse-bench-") as folder:
        data, network = Path(folder, "run.csv"), Path(folder, "net.toml")
        rows = np.vstack([np.arange(_LONG_ROWS) / 100, y, u[unlogged:]]).T
        header = ",".join(["time", *names[0], *names[1]])
        np.savetxt(data, rows, "%.9g", ",", header=header, comments="")
        options = "--outputs", *names[0], "--inputs", *names[1], "--out", network
        fit_s, peak_mb = timed(*EBSE, "fit", data, *options)
        estimate_s = timed(*EBSE, "estimate", network, data)[0]
    return [fit_s, peak_mb, estimate_s, fit_s / estimate_s]
