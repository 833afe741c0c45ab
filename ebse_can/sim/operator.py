"""The set-point changes, starts and stops of `[simulation]`, tried until an agent takes them."""

import contextlib

from ebse_can.core.agent import Agent
from ebse_can.errors import EbseError
from ebse_can.network.model import Network
from ebse_can.wire.messages import Order


def scripted_orders(network: Network) -> list[tuple[float, Order]]:
    table = network.file.simulation
    return sorted(
        [(at_s, Order.START) for at_s in table.starts]
        + [(at_s, Order.STOP) for at_s in table.stops]
    )


class Operator:
    def __init__(self, network: Network) -> None:
        self._rate_hz = network.rate_hz
        self._owners = {setpoint.name: setpoint.owner for setpoint in network.setpoints}
        self._changes = sorted(network.file.simulation.setpoints, key=lambda each: each.at_s)
        self._orders = scripted_orders(network)

    @property
    def pending(self) -> bool:
        return bool(self._changes or self._orders)

    def attend(self, agent: Agent, tick: int) -> None:
        now_s, rank = (tick + 1e-9) / self._rate_hz, agent.member.rank
        if due := [c for c in self._changes if c.at_s <= now_s and self._owners[c.name] == rank]:
            with contextlib.suppress(EbseError):
                if agent.change_setpoints({each.name: each.value for each in due}) is not None:
                    self._changes = [each for each in self._changes if each not in due]
        if orders := [order for at_s, order in self._orders if at_s <= now_s]:
            with contextlib.suppress(EbseError):  # a later order takes the place of one that waits
                if agent.give_order(orders[-1]) is not None:
                    del self._orders[: len(orders)]
