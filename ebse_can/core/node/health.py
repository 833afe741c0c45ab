"""An agent's own health, and the status that it publishes."""

from ebse_can.core.membership import Fault, Reason, Status, faults_of
from ebse_can.core.node.replica import Replica
from ebse_can.core.protocol import Protocol
from ebse_can.network.model import Member
from ebse_can.wire.messages import Health
from ebse_can.wire.schedule import NEVER

_GUARANTEED = Status()


class HealthMonitor:
    def __init__(self, protocol: Protocol, member: Member, replica: Replica) -> None:
        self._member, self._replica = member, replica
        self._settling_ticks = protocol.settling_ticks
        self._breach_ticks = 1 if protocol.rule.forgives else protocol.settling_ticks
        self._last_fault = NEVER
        self.flags = 0

    def on_withheld(self, tick: int) -> None:
        """The others did not get what this tick would have told them."""
        if self._member.speaks:
            self._last_fault = tick

    def assess(self, tick: int, devices: int, bus_up: bool, synchronized: bool) -> Status:
        """Set `flags`. `devices` are this tick's flags of sensors and actuators."""
        replica, name = self._replica, self._member.name
        self.flags = devices
        if devices:
            self._last_fault = tick
        elif (
            tick - max(self._last_fault, replica.results.last_jump) < self._settling_ticks
            or tick - replica.history.breached < self._breach_ticks
        ):
            self.flags = Health.SETTLING
        elif bus_up and synchronized and not replica.has_faults:
            return _GUARANTEED
        faults = [] if bus_up else [Fault(Reason.BUS_DOWN, name)]
        if not synchronized:
            faults.append(Fault(Reason.CLOCK_UNSYNCHRONIZED, name))
        if self.flags:
            faults += faults_of(self.flags, self._member)
        faults += replica.faults(name)
        return Status(tuple(faults)) if faults else _GUARANTEED
