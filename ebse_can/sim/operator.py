"""The set-point changes of `[simulation]`, tried until their owner takes them."""

import contextlib

from ebse_can.core.agent import Agent
from ebse_can.errors import EbseError
from ebse_can.network.model import Network


class Operator:
    def __init__(self, network: Network) -> None:
        self._rate_hz = network.rate_hz
        self._owners = {setpoint.name: setpoint.owner for setpoint in network.setpoints}
        self.pending = sorted(network.file.simulation.setpoints, key=lambda each: each.at_s)

    def attend(self, agent: Agent, tick: int) -> None:
        now_s, rank = (tick + 1e-9) / self._rate_hz, agent.member.rank
        if due := [c for c in self.pending if c.at_s <= now_s and self._owners[c.name] == rank]:
            with contextlib.suppress(EbseError):
                if agent.change_setpoints({each.name: each.value for each in due}) is not None:
                    self.pending = [each for each in self.pending if each not in due]
