"""Delivery of frames: the transmit queue, each sender's sequence numbers, and repair."""

from ebse_can.core.delivery.reception import Reception
from ebse_can.core.delivery.repair import Repair
from ebse_can.core.delivery.transmit_queue import Send, TransmitQueue

__all__ = ["Reception", "Repair", "Send", "TransmitQueue"]
