import numpy as np
import pytest

from ebse_can.core.estimation import Recovery, Sampler
from tests.promise import check_promise, check_second_promise
from tests.schedules import FAILED_ONCE, run_schedule
from tests.support import NOISY, protocol
from tests.worlds import traced, world


@pytest.mark.parametrize("seed", [*range(1, 13), 50, 275])
def test_random_fault_schedules(seed):
    """`make test-faults` runs twenty thousand."""
    _, held, summary = run_schedule(seed)
    assert summary["ticks"] > 300
    assert held > 0


@pytest.mark.sweep
@pytest.mark.parametrize("seed", [33, *range(0, 13 * 25, 25)])
def test_each_fixed_network_and_the_wrap_of_the_heartbeats_tick(seed):
    assert run_schedule(seed)[2]["ticks"] > 1000


@pytest.mark.sweep
@pytest.mark.parametrize("seed", FAILED_ONCE)
def test_schedules_that_once_failed(seed):
    assert run_schedule(seed)[2]["ticks"] > 200


def test_the_schedules_do_check_the_lags():
    assert sum(run_schedule(seed)[0] for seed in (3, 4, 5, 6)) > 0


def test_the_promises_check_fails_a_status_that_forgets_a_fault(monkeypatch):
    push = {"disturbances": [{"from_s": 1.2, "to_s": 1.3, "rate": [50, 0, 0, 0]}]}
    chosen = protocol("rav4", simulation=NOISY["simulation"] | push)
    fault = {"kind": "link_down", "agents": ["front_axle", "rear_axle"], "from_s": 1, "to_s": 2.2}
    faults = world(chosen, fault).script.faults
    honest = traced(chosen, 9, fault)
    assert check_promise(chosen, faults, honest["blocks"]) > 0
    assert np.all(honest["sure"][-1])
    monkeypatch.setattr(Recovery, "update", lambda *_, **__: None)
    with pytest.raises(AssertionError, match="bounds off"):
        check_promise(chosen, faults, traced(chosen, 9, fault)["blocks"])


def test_the_second_promises_check_fails_a_reading_that_is_clamped(monkeypatch):
    def clamping(sampler, samples, *masks):
        note_faults(sampler, {}, *masks)

    chosen, note_faults = protocol("two_tanks"), Sampler._note_faults
    seed = next(seed for seed in range(20) if check_second_promise(chosen, seed, 100))
    monkeypatch.setattr(Sampler, "_note_faults", clamping)
    with pytest.raises(AssertionError, match="moved an input"):
        check_second_promise(chosen, seed, 100)
