import pytest

from tests.schedules import protocols, run_schedule


@pytest.mark.parametrize("seed", [*range(2 * len(protocols())), 51, 102])
def test_random_fault_schedules(seed):
    """`make test-faults` runs a thousand."""
    _, summary = run_schedule(seed)
    assert summary["ticks"] > 1000


def test_the_schedules_do_check_the_status():
    assert run_schedule(9)[0] > 0
