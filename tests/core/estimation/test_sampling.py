from collections import Counter
from math import inf, nan

import numpy as np

from ebse_can.core.estimation import Sampler, Tick
from tests.support import protocol


def test_the_tuned_way_of_a_reading_is_the_plain_one():
    chosen, rng = protocol("cube"), np.random.default_rng(0)
    member, healths = chosen.network.agents[0], set()
    tuned, plain = (Sampler(chosen.rule, member, Counter()) for _ in range(2))
    channels = [chosen.network.outputs[i] for i in member.outputs]
    for number in range(2000):
        values = []
        for c in channels:
            edge = rng.choice([c.low, c.high]) + rng.choice([-2, -1, -0.5, 0, 0.5, 1, 2])
            steps = [rng.uniform(c.low, c.high), edge, nan, inf]
            values.append(float(rng.choice(steps, p=[0.7, 0.2, 0.05, 0.05])) * c.resolution)
        one, other = Tick(number), Tick(number)
        tuned.take(one, values)
        plain.take_any(other, values)
        assert one.samples == other.samples
        assert (tuned.health, tuned.failed) == (plain.health, plain.failed)
        healths.add(tuned.health)
    assert len(healths) == 4
