"""A node on the bus: it hands each frame and each wake-up to the package that it is for."""

from ebse_can.core.node.epoch import CLOSE, SAMPLE, Duty
from ebse_can.core.node.node import DEFAULT_WAIT_S, Diagnostics, Node
from ebse_can.core.node.replica import Hearing, Replica

__all__ = ["CLOSE", "DEFAULT_WAIT_S", "SAMPLE", "Diagnostics", "Duty", "Hearing", "Node", "Replica"]
