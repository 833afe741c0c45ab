"""Noticing that frames are being decoded with another network's file."""

import logging
from collections import Counter
from collections.abc import Iterable

from ebse_can.core.protocol import Protocol
from ebse_can.wire.frame import Frame
from ebse_can.wire.messages import Kind
from ebse_can.wire.payloads import Heartbeat

_log = logging.getLogger(__name__)
_HEARTBEATS_TO_BELIEVE = 2  # one may be noise


class FingerprintWatch:
    def __init__(self, protocol: Protocol) -> None:
        self._protocol = protocol
        self._heartbeats = {
            message.id: message for message in protocol.housekeeping[Kind.HEARTBEAT]
        }
        self._seen: Counter[int] = Counter()

    def add(self, frames: Iterable[Frame]) -> None:
        protocol, heartbeats = self._protocol, self._heartbeats
        for frame in [each for each in frames if each.id in heartbeats]:
            payload = protocol.codec.decode(heartbeats[frame.id], frame.data)
            if isinstance(payload, Heartbeat) and payload.fingerprint != protocol.short_fingerprint:
                theirs = payload.fingerprint
                self._seen[theirs] += 1
                if self._seen[theirs] == _HEARTBEATS_TO_BELIEVE:
                    _log.warning(
                        "Agents here have the fingerprint %04X, and %s has %04X, so their values "
                        "may be shown wrongly. Use the network file that they run with.",
                        theirs,
                        protocol.network.source,
                        protocol.short_fingerprint,
                    )
