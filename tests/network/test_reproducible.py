"""Every board designs the gains for itself, so every processor must arrive at the same ones."""

import json
import os
import subprocess
import sys
import tomllib

import numpy as np
import pytest
from scipy.signal import place_poles

from ebse_can.core.protocol import Protocol
from ebse_can.errors import DesignError
from ebse_can.network import gains
from tests.support import ROOT, network, network_from, random_raw

CUBE_POLES = np.linspace(-1, -4.5, 8).tolist()
MIXED_POLES = ["-2+1j", "-2-1j", -1, -1, -3, -3, "-4+2j", "-4-2j"]


def with_a_still_state(seed):
    """No noise, input or other state reaches x0, so its row of L is zero but for rounding."""
    raw = random_raw(seed, states=4, agents=2, control=True, radius=0.6)
    model = raw["model"]
    model["A"] = [[0.8, 0, 0, 0], *np.round(model["A"][1:], 6).tolist()]
    model["B"][0] = [0.0] * len(model["inputs"])
    raw["observer"]["kalman"]["Q"][0] = 0
    raw["trigger"] = {"rule": "budget", "tolerance": {"x0": 0.1, "x1": 0.1}}
    return network_from(raw)


def designs():
    networks = [network("cube_budget", observer={"poles": p}) for p in (CUBE_POLES, MIXED_POLES)]
    networks += [network("cube_budget"), network("rav4_budget"), *map(with_a_still_state, range(4))]
    return [
        {"L": n.L.tolist(), "F": [0] if n.F is None else n.F.tolist(), "dbc": Protocol(n).dbc()}
        for n in networks
    ]


def test_another_processor_gets_the_same_gains_and_dbc():
    """OpenBLAS is told to use its kernels for a processor with no AVX and no fused multiply."""
    code = f"import json, {__name__} as here; print(json.dumps(here.designs()))"
    environment = os.environ | {"OPENBLAS_CORETYPE": "Nehalem"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, cwd=ROOT)
    for ours, theirs in zip(designs(), json.loads(printed), strict=True):
        assert ours["dbc"] == theirs["dbc"]
        for name in "LF":
            np.testing.assert_allclose(ours[name], theirs[name], atol=1e-9, rtol=1e-9)


def system(seed):
    """Identical oscillators, which tie, or a random system; and poles of which some are complex."""
    rng, count = np.random.default_rng(seed), 2 + seed % 3
    if seed % 2:
        A, C = np.kron(np.eye(count), [[1, 0.1], [-0.1, 0.98]]), np.eye(2 * count)[::2]
    else:
        A, C = 0.5 * rng.normal(size=(2 * count,) * 2), rng.normal(size=(count, 2 * count))
    pairs = [complex(*rng.uniform(0.1, 0.6, 2)) for _ in range(rng.integers(count + 1))]
    real = rng.uniform(0.1, 0.9, 2 * (count - len(pairs)))
    return A, C, [*pairs, *map(complex, real), *(pole.conjugate() for pole in pairs)]


@pytest.mark.parametrize("seed", range(12))
def test_a_placement_reaches_its_poles_and_is_smooth_in_the_model(seed):
    A, C, poles = system(seed)
    L, rng = gains.pole_gain(A, C, poles), np.random.default_rng(seed)
    np.testing.assert_allclose(np.poly(A - L @ C @ A), np.poly(poles), atol=1e-9)
    nudged = (M + 1e-13 * rng.normal(size=M.shape) for M in (A, C))
    np.testing.assert_allclose(gains.pole_gain(*nudged, poles), L, atol=1e-8)


def test_the_chosen_placement_is_as_robust_as_scipys():
    ratios = []
    for A, C, poles in map(system, range(0, 12, 2)):
        theirs = place_poles(A.T, (C @ A).T, poles, rtol=0, maxiter=10).gain_matrix.T
        ours = gains.pole_gain(A, C, poles)
        spread = [np.linalg.cond(np.linalg.eig((A - L @ C @ A).T)[1]) for L in (ours, theirs)]
        ratios.append(spread[0] / spread[1])
    assert max(ratios) < 1.5


@pytest.mark.parametrize("outputs", [1, 4])
def test_a_placement_with_no_choice_in_it_is_still_scipys(outputs):
    rng, poles = np.random.default_rng(0), [0.5, 0.3 + 0.2j, 0.3 - 0.2j, 0.1]
    A, C = rng.normal(size=(4, 4)), rng.normal(size=(outputs, 4))
    expected = place_poles(A.T, (C @ A).T, poles).gain_matrix.T
    np.testing.assert_allclose(gains.pole_gain(A, C, list(map(complex, poles))), expected, 1e-9)


def test_an_ill_conditioned_placement_is_refused_with_gains_that_load():
    raw = random_raw(0, states=2, agents=1, control=False)
    raw["model"]["A"] = [[0.9, 0], [0, 0.9 + 1e-9]]
    raw["model"]["C"] = [[1, 1]] * len(raw["model"]["outputs"])
    raw["observer"] = {"poles": [0.899, 0.898]}
    with pytest.raises(
        DesignError, match=r"net\.toml: observer: .* in place of `poles`"
    ) as refusal:
        network_from(raw)
    raw["observer"] = tomllib.loads(str(refusal.value).partition("\n")[2])
    reached = np.sort(np.linalg.eigvals(network_from(raw).error_dynamics))
    np.testing.assert_allclose(reached, [0.898, 0.899], atol=1e-4)


def test_a_gain_that_is_zero_is_exactly_zero():
    assert not with_a_still_state(0).L[0].any()
    A, C, _ = system(0)
    assert not gains.kalman_gain(0.3 * A, C, np.zeros_like(A), np.eye(len(C))).any()
