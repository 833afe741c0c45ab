"""While agents are settling: the wider bound that does hold, and the time left.

Only an agent itself knows its own remainder. It tells it before each heartbeat, in a request that
is addressed to nobody, so that an earlier release takes no notice.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from ebse_can.core.estimation import Outlook
from ebse_can.wire.payloads import Request

NOBODY = 255
_SIZE_STEPS, _TIME_STEPS = 256, 8  # for each doubling
_SIZE_BITS, _LONGEST_TIME = 16, 255


class Settling(NamedTuple):
    """The estimate is within `factor` times the bound, and guaranteed in at most about `ticks`."""

    factor: float
    ticks: float


def combine(outlooks: Iterable[Outlook]) -> Settling:
    """Own remainders add up. The shared one is the same for all, as far as each has seen it."""
    own, shared, ticks = zip(*outlooks, strict=True)
    return Settling(1 + sum(own) + max(shared), max(ticks))


def _code(value: float, steps: int) -> int:
    return math.ceil(steps * math.log2(1 + value))


def to_request(tag: int, outlook: Outlook) -> Request | None:
    """Each number is rounded up. None if a remainder is too large to be told."""
    own, shared = (_code(size, _SIZE_STEPS) for size in outlook[:2])
    if max(own, shared) >> _SIZE_BITS:
        return None
    time = min(_code(outlook.ticks, _TIME_STEPS), _LONGEST_TIME)
    return Request(tag, NOBODY, time, own | shared << _SIZE_BITS)


def from_request(request: Request) -> Outlook:
    shared, own = (
        2 ** (code / _SIZE_STEPS) - 1 for code in divmod(request.wanted, 1 << _SIZE_BITS)
    )
    return Outlook(own, shared, 2 ** (request.first / _TIME_STEPS) - 1)
