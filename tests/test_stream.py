"""The tuned encoder against the plain one."""

from itertools import product

from ebse_can import Estimate, Fault, Reason, Status
from ebse_can.stream import Encoder, encode


def test_the_tuned_encoder_gives_the_plain_lines():
    encoder, bound = Encoder(), {"x": 0.1, "θ": None}
    statuses = Status(()), Status((Fault(Reason.SETTLING, "a"),)), Status(())
    stds = None, {"x": 0.5, "θ": 1.0}, {"x": 0.25, "θ": 2.0}
    cases = product(statuses, ({}, {"r": 1.0}), ({}, {"b": -2.0}), stds)
    for tick, (status, setpoints, biases, std) in enumerate(cases):
        state = {"x": tick / 7, "θ": 1.0} if tick else None
        estimate = Estimate(
            tick, tick / 60, 5.0, state, {"u": 1.0}, status, bound, std, setpoints, biases
        )
        assert encoder.encode(estimate) == encode(estimate)
