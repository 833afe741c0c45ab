import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ebse_can.core.estimation.remainder import Envelope, Remainder
from tests.support import network_from, random_raw


def slow_network(seed):
    raw = random_raw(seed, radius=0.99)
    raw["observer"]["kalman"]["Q"] = [1e-7] * len(raw["model"]["states"])
    raw["agents"][0]["sensors"][0]["every"] = 1 + seed % 3
    return network_from(raw)


@given(st.integers(0, 10_000))
def test_no_point_of_a_remainder_ever_passes_its_future(seed):
    net, rng = slow_network(seed), np.random.default_rng(seed)
    envelope = Envelope(net)
    remainder, columns = Remainder(envelope, np.zeros(len(net.A))), rng.normal(size=(len(net.A), 3))
    remainder.add(columns)
    remainder.look_ahead()
    points, future = columns @ rng.choice([-1, 1], size=(3, 8)), remainder.future
    for tick in range(1, 400):
        points = net.cycle[tick % len(net.cycle)].error_dynamics @ points
        assert (np.abs(points).max(axis=1) <= 1.001 * future * envelope.decay**tick + 1e-300).all()


def test_a_long_fault_takes_no_more_memory_and_loses_nothing():
    net = slow_network(3)
    remainder, n = Remainder(Envelope(net), np.zeros(len(net.A))), len(net.A)
    for _ in range(1000):
        remainder.add(np.ones((n, 2)))
    assert remainder._columns.shape[1] < 400
    np.testing.assert_allclose(remainder.extent(), 2000)


@given(st.integers(0, 10_000))
def test_a_remainder_holds_every_sum_of_what_was_added(seed):
    net, rng = slow_network(seed), np.random.default_rng(seed)
    n, A = len(net.A), net.A
    remainder, exact = Remainder(Envelope(net), np.zeros(n)), np.zeros((n, 0))
    for _ in range(30):
        columns, box = rng.normal(size=(n, rng.integers(1, 90))), rng.uniform(size=n)
        remainder.add(columns)
        remainder.add_box(box)
        remainder.advance(A, nominal=False)
        exact = A @ np.hstack([exact, columns, np.diag(box)])
        assert (remainder.extent() >= (1 - 1e-9) * np.abs(exact).sum(axis=1)).all()


def test_a_remainder_that_only_turns_does_not_grow_by_being_simplified():
    """A box around it would grow by up to 1.4 each time."""
    net = network_from(random_raw(0, states=2))
    turn = np.array([[np.cos(0.7), np.sin(0.7)], [-np.sin(0.7), np.cos(0.7)]])
    remainder = Remainder(Envelope(net), np.zeros(2))
    for _ in range(200):
        remainder.add(np.ones((2, 400)) / 400)
        remainder.advance(turn, nominal=False)
    assert remainder.extent().max() < 200 * 2**0.5
