"""Delivery of frames: the transmit queue, each sender's sequence numbers, repair, lateness."""

from ebse_can.core.delivery.congestion import Congestion
from ebse_can.core.delivery.punctuality import Punctuality
from ebse_can.core.delivery.quota import Quota
from ebse_can.core.delivery.reception import Received, Reception
from ebse_can.core.delivery.repair import Repair
from ebse_can.core.delivery.sequence import SEQUENCE_MASK
from ebse_can.core.delivery.traffic import Traffic
from ebse_can.core.delivery.transmit_queue import MOST_IN_KERNEL, Send, TransmitQueue

__all__ = [
    "MOST_IN_KERNEL",
    "SEQUENCE_MASK",
    "Congestion",
    "Punctuality",
    "Quota",
    "Received",
    "Reception",
    "Repair",
    "Send",
    "Traffic",
    "TransmitQueue",
]
