"""With `safety.carry_on`: which losses the loop can go on without."""

from collections.abc import Mapping, Set
from functools import lru_cache
from typing import NamedTuple

from ebse_can.core.estimation import radius_without
from ebse_can.core.membership.status import Fault, Reason
from ebse_can.network.gains import STABLE_BELOW
from ebse_can.network.model import Network

_LOSSES = Reason.SENSOR_FAILED, Reason.SENSOR_OUT_OF_RANGE, Reason.PEER_LOST
_REMEMBERED = 256


class Loss(NamedTuple):
    outputs: frozenset[int]
    inputs: frozenset[int]


class CarryOn:
    def __init__(self, network: Network) -> None:
        self._network = network
        self.radius = lru_cache(_REMEMBERED)(lambda loss: radius_without(network, *loss))

    def apply(self, faults: list[Fault], failed: Mapping[int, int], lost: Set[int]) -> list[Fault]:
        """Call the losses `degraded`, if the loop is stable without all of them together.

        `failed` has a mask of sensor groups by rank. With two agents lost, or more, the bus may be
        cut in two, and each half would take the other's inputs to be constant.
        """
        agents = self._network.agents
        outputs = [i for rank in lost for i in agents[rank].outputs]
        outputs += [i for rank, mask in failed.items() for i in agents[rank].outputs_of(mask)]
        loss = Loss(frozenset(outputs), frozenset(i for r in lost for i in agents[r].inputs))
        if len(lost) > 1 or not any(loss) or self.radius(loss) >= STABLE_BELOW:
            return faults
        faults = [Fault(Reason.DEGRADED, f.agent) if f.reason in _LOSSES else f for f in faults]
        return list(dict.fromkeys(faults))
