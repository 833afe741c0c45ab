"""The parts that an `Agent` is made of. docs/architecture.md follows a frame through them."""

from ebse_can.core.node.connection import Connection
from ebse_can.core.node.epoch import Epoch
from ebse_can.core.node.interlock import Interlock
from ebse_can.core.node.pacer import (
    CATCHING_UP,
    CLOSE,
    IN_WINDOW,
    NO_DUTY,
    SAMPLE,
    STRANDED,
    Duty,
    Pacer,
)
from ebse_can.core.node.receiver import Receiver
from ebse_can.core.node.replica import Replica
from ebse_can.core.node.setpoints import setpoint_updates

__all__ = [
    "CATCHING_UP",
    "CLOSE",
    "IN_WINDOW",
    "NO_DUTY",
    "SAMPLE",
    "STRANDED",
    "Connection",
    "Duty",
    "Epoch",
    "Interlock",
    "Pacer",
    "Receiver",
    "Replica",
    "setpoint_updates",
]
