"""What all agents derive from the network file: messages, timing, and the load on the bus."""

from ebse_can.core.protocol.expected import Expected, assumed_noise, expect
from ebse_can.core.protocol.protocol import Protocol

__all__ = ["Expected", "Protocol", "assumed_noise", "expect"]
