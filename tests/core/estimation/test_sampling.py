from collections import Counter, deque
from functools import cache
from math import inf, nan

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ebse_can.core.estimation import Sampler, Tick
from ebse_can.sim.offline import Quantizer
from ebse_can.wire.messages import Health
from tests.support import protocol, raw_config


def test_a_reading_is_its_nearest_count_or_missing():
    chosen, rng = protocol("cube"), np.random.default_rng(0)
    member, healths = chosen.network.agents[0], set()
    sampler = Sampler(chosen.rule, member, Counter(), deque())
    channels = {i: chosen.network.outputs[i] for i in member.outputs}
    for number in range(2000):
        values, counts, health = [], {}, 0
        for i, c in channels.items():
            edge = rng.choice([c.low, c.high]) + rng.choice([-2, -1.1, -0.4, 0, 0.4, 1.1, 2])
            steps = rng.choice(
                [rng.uniform(c.low, c.high), edge, nan, inf], p=[0.7, 0.2, 0.05, 0.05]
            )
            values.append(float(steps) * c.resolution)
            counts[i] = round(steps) if c.low - 1 < steps < c.high + 1 else None
            if counts[i] is None:
                health |= Health.OUT_OF_RANGE if np.isfinite(steps) else Health.SENSOR_FAILED
        sampler.take(tick := Tick(number), values)
        assert (tick.samples, sampler.health) == (counts, health)
        healths.add(health)
    assert len(healths) == 4


READING = st.sampled_from([1.0, 1.0, 1.0, 1.0, 1.000001, 2.0, -127.0, nan])


@cache
def guarded(every):
    first, *others = raw_config("cube")["agents"]
    group = {"outputs": ["angle1", "gyro1"], "threshold": 0.1, "every": every, "stuck_s": 0.05}
    return protocol("cube", agents=[first | {"sensors": [group]}, *others])


@given(st.lists(st.tuples(READING, READING), min_size=1, max_size=60), st.sampled_from([1, 2]))
def test_a_recording_loses_the_same_readings_as_a_board(rows, every):
    chosen = guarded(every)
    sampler = Sampler(chosen.rule, chosen.network.agents[0], Counter(), deque())
    recorded = Quantizer(chosen.network).rows([[*row, *[0.0] * 16] for row in rows])
    for number, (row, read) in enumerate(zip(rows, recorded, strict=True)):
        sampler.take(tick := Tick(number), row)
        assert number % every or list(tick.samples.values()) == read.counts[:2]
