"""Whether the bus is plain, lean or overbooked is asked here, and never during a tick.

All else that differs is a number in the `Schedule`, or is settled when the `Protocol` is made: the
trigger rule, its budgets, and whether the network fits on the bus.
"""

from typing import NamedTuple

from ebse_can.core import delivery, membership, reset
from ebse_can.wire.schedule import Schedule


class BusParts(NamedTuple):
    """The defaults are for a plain bus."""

    producer: type[membership.HeartbeatProducer] = membership.HeartbeatProducer
    consumer: type[membership.HeartbeatConsumer] = membership.HeartbeatConsumer
    traffic: type[delivery.Traffic] = delivery.Traffic
    agreement: type[reset.Agreement] = reset.Agreement
    round: type[reset.ResetRound] = reset.AveragingRound


_PLAIN = BusParts()
_LEAN = BusParts(membership.LeanProducer, membership.LeanConsumer)
_OVERBOOKED = BusParts(
    membership.SlottedProducer,
    membership.SlottedConsumer,
    delivery.Congestion,
    reset.MajorityAgreement,
    reset.DonorRound,
)


def parts_for(schedule: Schedule) -> BusParts:
    return _OVERBOOKED if schedule.overbooked else _LEAN if schedule.keep_alives else _PLAIN
