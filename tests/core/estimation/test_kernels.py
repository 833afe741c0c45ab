"""Each tuned kernel against the plain equation."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ebse_can.core.estimation import equations
from ebse_can.core.estimation.kernels import ControlKernel, ObserverKernel, ShareKernel
from tests.support import network_from, random_raw

SEEDS = st.integers(0, 10_000)


def case(seed):
    net, rng = network_from(random_raw(seed, control=True)), np.random.default_rng(seed)
    return net, *(rng.normal(size=len(each)) for each in (net.states, net.inputs, net.outputs))


@given(SEEDS)
def test_the_observer(seed):
    net, x, u, innovation = case(seed)
    kernel = ObserverKernel(net)
    prior, outputs = kernel.predict(x.tolist(), u.tolist())
    np.testing.assert_allclose(prior, equations.predict(net.A, net.B, x, u), atol=1e-12)
    np.testing.assert_allclose(outputs, equations.predict_outputs(net.C, prior), atol=1e-12)
    corrected = kernel.correct(prior, innovation.tolist())
    np.testing.assert_allclose(corrected, equations.correct(net.L, prior, innovation), atol=1e-12)


@given(SEEDS)
def test_the_controller(seed):
    net, x, u, _ = case(seed)
    N = np.outer(u, [0.1, 0.2])
    kernel = ControlKernel(net.F, N, [(-0.1, 0.2)] * len(net.inputs))
    for estimate in (x, -x):
        expected = equations.control(net.F, N, estimate, [1.0, -2.0], -0.1, 0.2)
        found = kernel.control(estimate.tolist(), [1.0, -2.0])
        np.testing.assert_allclose(found, expected, atol=1e-12)


@given(SEEDS)
def test_the_agents_shares_sum_to_the_distance(seed):
    net, e, untold, unsent = case(seed)
    part = (e / len(net.agents)).tolist()
    shares = [
        ShareKernel(net, a).step(part, untold[a.inputs].tolist(), unsent[a.outputs].tolist())
        for a in net.agents
    ]
    expected = equations.distance(net.A, net.B, net.C, net.L, e, untold, unsent)
    np.testing.assert_allclose(np.sum(shares, axis=0), expected, atol=1e-12)


@given(SEEDS)
def test_the_distance_is_that_between_two_observers(seed):
    net, x, u, y = case(seed)

    def observe(estimate, inputs, sent):
        prior = equations.predict(net.A, net.B, estimate, inputs)
        innovation = y - equations.predict_outputs(net.C, prior)
        return equations.correct(net.L, prior, innovation * sent), innovation * ~sent

    sent = y > 0
    (central, _), (shared, unsent) = observe(x, u, sent | True), observe(x / 2, u / 3, sent)
    expected = equations.distance(net.A, net.B, net.C, net.L, x / 2, u - u / 3, unsent)
    np.testing.assert_allclose(central - shared, expected, atol=1e-9)
