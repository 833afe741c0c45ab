"""An agent's own health, and the status that it publishes."""

from ebse_can.core.protocol import Protocol
from ebse_can.core.replica import NEVER, Replica
from ebse_can.core.status import Fault, Reason, Status, faults_of
from ebse_can.network.model import Member
from ebse_can.wire.messages import Health

_SETTLING = int(Health.SETTLING)
_GOOD = Status()


def replica_faults(replica: Replica, name: str) -> list[Fault]:
    """What a copy of the estimate knows against itself, and has heard against the others."""
    if replica.blank:
        return [Fault(Reason.JOINING, name)]
    faults = replica.peers.faults.copy()
    if replica.isolated and replica.peers.running:
        faults.append(Fault(Reason.JOINING, name))
    if replica.peers.with_gaps:
        faults.append(Fault(Reason.FRAMES_MISSING, name))
    if replica.suspect:
        faults.append(Fault(Reason.ESTIMATES_DIFFER, name))
    return faults


class Condition:
    def __init__(self, protocol: Protocol, member: Member) -> None:
        self._member = member
        self._settling_ticks = protocol.settling_ticks
        self._breach_ticks = 1 if protocol.rule.forgives else protocol.settling_ticks
        self.upset = NEVER  # the last tick at which we withheld something from the others

    def health(self, tick: int, flags: int, replica: Replica) -> int:
        """`flags` are this tick's faults of sensors and actuators."""
        if flags:
            self.upset = tick
        elif (
            tick - self.upset < self._settling_ticks
            or tick - replica.upset < self._settling_ticks
            or tick - replica.history.breached < self._breach_ticks
        ):
            return _SETTLING
        return flags

    def status(self, health: int, replica: Replica, bus_up: bool, synchronized: bool) -> Status:
        peers, name = replica.peers, self._member.name
        doubts = replica.suspect or replica.isolated or peers.faults or peers.with_gaps
        if bus_up and synchronized and not health and not doubts:
            return _GOOD
        faults = [] if bus_up else [Fault(Reason.BUS_DOWN, name)]
        if not synchronized:
            faults.append(Fault(Reason.CLOCK_UNSYNCHRONIZED, name))
        return Status((*faults, *faults_of(health, self._member), *replica_faults(replica, name)))
