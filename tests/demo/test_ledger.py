"""What the demo records of each tick."""

import numpy as np
import pytest

from ebse_can.core.estimation import CentralizedObserver
from ebse_can.core.membership import Fault, Reason
from ebse_can.core.protocol import Protocol
from ebse_can.demo.ledger import Ledger
from tests.demo.support import estimate
from tests.support import network_from, raw_config


def test_the_centralized_observer_has_only_the_readings_that_were_taken():
    raw = raw_config("four_tanks")
    raw["agents"][1]["sensors"][0]["every"] = 2
    tanks, blocks = network_from(raw), []
    ledger, (left, right) = Ledger(Protocol(tanks), [blocks.append]), tanks.agents
    y, missed = [13.0, 12.0], [Fault(Reason.TICK_MISSED, "left")]
    for tick, faults in ((0, []), (1, []), (3, missed)):
        ledger.add_estimate(left, estimate(tanks, tick, faults=faults))
    for tick in range(4):
        ledger.add_estimate(right, estimate(tanks, tick))
        ledger.close_tick([0.0] * 4, y, [0.0, 0.0])
    summary, (block,) = ledger.summary(), blocks

    one, two = (output.count(value) for output, value in zip(tanks.outputs, y, strict=True))
    observer, taken = CentralizedObserver(tanks), ([one, two], [one, None], [None, two], [None] * 2)
    expected = [tanks.absolute(observer.step(counts, [0.0, 0.0])) for counts in taken]
    assert block.central == pytest.approx(np.array(expected))
    assert block.guaranteed.tolist() == [[1, 1], [1, 1], [0, 1], [0, 1]]
    assert np.isnan(block.estimates[2, 0]).all()
    assert (summary["guaranteed"], summary["reasons"]) == (6 / 7, {"tick_missed": 1 / 7})


def test_a_tick_is_within_the_bound_if_every_estimate_is():
    tanks = network_from(raw_config("four_tanks"))
    ledger = Ledger(Protocol(tanks))
    for tick, errors in enumerate([(0.04, -0.04), (0.0, 0.06), (0.0,), ()]):
        for member, error in zip(tanks.agents, errors, strict=False):
            ledger.add_estimate(member, estimate(tanks, tick, error))
        ledger.close_tick([0.0] * 4, [12.4, 12.7], [0.0, 0.0])
    assert ledger.summary()["within_bound"] == 0.5
