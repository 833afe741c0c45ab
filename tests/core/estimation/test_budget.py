import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ebse_can.core.estimation import split_budgets
from ebse_can.core.protocol import Protocol
from ebse_can.design.tune import measure
from ebse_can.network.build import periodic
from ebse_can.sim.offline import simulated_rows
from tests.support import REACTOR_BUDGET, network, network_from, protocol, random_raw, raw_config
from tests.worlds import replica_of, traced, world


def jumpy(seed):
    """A random network under the budget rule, whose plant is kicked by 1000 tolerances and more."""
    raw, rng = random_raw(seed), np.random.default_rng(seed)
    n = len(raw["model"]["states"])
    limited = rng.permutation(n)[: rng.integers(1, n + 1)]
    tolerance = {f"x{i}": float(10 ** rng.uniform(-2.5, -1)) for i in limited}
    kicks = [1000 * max(tolerance.values()) * 60 * rng.choice([-1.0, 1.0], n) for _ in range(3)]
    raw["simulation"]["disturbances"] = [
        {"from_s": at, "to_s": at + 0.01, "rate": rate.tolist()}
        for at, rate in zip((0.5, 1.0, 1.55), kicks, strict=True)
    ]
    return network_from(raw | {"trigger": {"rule": "budget", "tolerance": tolerance}}), tolerance


@pytest.mark.parametrize("seed", range(30))
def test_no_state_ever_leaves_its_tolerance(seed):
    net, tolerance = jumpy(seed)
    summary = traced(Protocol(net), 2.5, seed=seed)
    assert np.abs(np.diff(summary["true"], axis=0)).max() > 900 * max(tolerance.values())
    assert summary["guaranteed"] == 1
    for name, limit in tolerance.items():
        assert 0 < summary["max_from_central"][name] <= limit


@given(st.integers(0, 10_000))
def test_budgets_sum_to_less_than_the_tolerance(seed):
    net, tolerance = jumpy(seed)
    totals = net.by_state(np.sum([each.limits for each in split_budgets(net).values()], axis=0))
    for name, total in totals.items():
        assert (
            0.98 * tolerance[name] < total < tolerance[name]
            if name in tolerance
            else total == np.inf
        )


def residual(running):
    """How far the shares are from summing to the distance from the centralized estimate."""
    tick, total = running.tick, 0
    for board in running.boards:
        estimate = board.agent.recall(tick).estimate
        total += np.array(board.agent._epoch.trigger.share(tick))
    return np.abs(np.subtract(running.central, estimate) - total).max()


@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "burst", "agents": ["probe1", "controller"], "to_s": 1.1},
        {"kind": "delay", "delay_s": 0.05, "to_s": 1.3},
        {"kind": "full_queue", "agents": ["probe2"], "to_s": 1.2},
        {"kind": "link_down", "agents": ["controller"], "to_s": 1.3},
    ],
    ids=lambda fault: fault["kind"],
)
def test_the_shares_stay_exact_through_late_and_unsent_frames(fault):
    tight = REACTOR_BUDGET | {"tolerance": {"x1": 0.02, "x2": 0.01}}
    chosen = protocol("batch_reactor", trigger=tight, safety={"after_s": 0.1})
    running = world(chosen, fault | {"from_s": 1})
    running.run(1.95)
    assert residual(running) < 1e-12
    assert running.finish()["guaranteed"] < 1


def test_the_shares_stay_exact_through_the_rounding_of_a_reset():
    running = world(protocol("batch_reactor", trigger=REACTOR_BUDGET))
    running.run(0.5)
    replica_of(running.boards[1].agent).agreement.mark_diverged(running.tick)
    running.run(0.9)
    assert residual(running) < 1e-14
    assert running.finish()["events"] == {"resets": 3}


def test_what_a_restart_loses_of_a_share_decays():
    crash = {"kind": "crash", "agents": ["probe1"], "from_s": 1, "to_s": 1.1}
    running = world(chosen := protocol("batch_reactor", trigger=REACTOR_BUDGET), crash)
    running.run(2)
    early = residual(running)
    running.run(2 + chosen.settling_ticks / 60)
    assert residual(running) < 0.01 * early


def test_predicted_inputs_are_not_sent_even_in_saturation():
    model = raw_config("cube_budget")["model"]
    model["inputs"][0]["range"] = [-0.05, 0.05]
    summary = traced(
        protocol("cube_budget", model=model, simulation={"x0": [0] * 6 + [0.01, 0]}), 5
    )
    assert np.abs(np.diff(summary["true"][:, 0])).max() == pytest.approx(0.05 / 60)  # at the limit
    assert summary["traffic"]["by_kind"]["input"]["frames"] == 6  # each says once that it is there
    assert summary["max_from_central"]["tilt"] < 0.004


@pytest.mark.sweep
def test_the_cube_needs_a_twentieth_of_the_bits():
    summary = traced(protocol("cube_budget"), 120, seed=1)
    reference = measure(periodic(network("cube")), lambda p: simulated_rows(p, 1, 7200))
    assert summary["traffic"]["periodic_bits"] == reference["traffic"]["bits"]
    assert summary["traffic"]["bits_of_periodic"] < 0.05
    assert summary["rms_state"]["tilt"] < 1.75 * reference["rms_state"]["tilt"]
