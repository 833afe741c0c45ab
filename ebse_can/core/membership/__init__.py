"""Membership: an agent's life cycle, who is admitted, who is alive, and the status."""

from ebse_can.core.membership.admission import Admission
from ebse_can.core.membership.carry_on import CarryOn
from ebse_can.core.membership.consumer_variants import LeanConsumer, SlottedConsumer
from ebse_can.core.membership.heartbeat_consumer import HeartbeatConsumer, Peer
from ebse_can.core.membership.heartbeat_producer import HeartbeatProducer
from ebse_can.core.membership.life_cycle import Event, LifeCycle, State
from ebse_can.core.membership.outlook import NOBODY, Settling, combine, from_request, to_request
from ebse_can.core.membership.producer_variants import LeanProducer, SlottedProducer
from ebse_can.core.membership.status import STOPS, Fault, Reason, Status, faults_of, with_stop

__all__ = [
    "NOBODY",
    "STOPS",
    "Admission",
    "CarryOn",
    "Event",
    "Fault",
    "HeartbeatConsumer",
    "HeartbeatProducer",
    "LeanConsumer",
    "LeanProducer",
    "LifeCycle",
    "Peer",
    "Reason",
    "Settling",
    "SlottedConsumer",
    "SlottedProducer",
    "State",
    "Status",
    "combine",
    "faults_of",
    "from_request",
    "to_request",
    "with_stop",
]
