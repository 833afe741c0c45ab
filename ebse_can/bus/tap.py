"""Listening to a live bus without ever transmitting."""

import logging
import time
from typing import Any, Self

import can

from ebse_can.bus.channels import LOCAL, SOCKETCAN, Channel, LinkError, to_frame
from ebse_can.wire.frame import Frame

_log = logging.getLogger(__name__)
_MOST_PER_POLL = 2000
_REOPEN_S = 0.2


class Tap:
    """The first opening raises LinkError. A link that goes away later is waited for."""

    def __init__(self, channel: Channel, **options: Any) -> None:
        self._channel = channel
        self._like_socketcan = channel.kind in (SOCKETCAN, LOCAL)
        self._options = options | ({"fd": True} if self._like_socketcan else {})
        self._bus: can.BusABC | None = channel.open(**self._options)
        self.up = True

    def poll(self, timeout_s: float) -> list[Frame]:
        """Wait up to this long for a frame, and return all that are there."""
        frames: list[Frame] = []
        try:
            self._bus = self._bus or self._channel.open(**self._options)
            while len(frames) < _MOST_PER_POLL:
                if (message := self._bus.recv(0 if frames else timeout_s)) is None:
                    break
                frames.append(to_frame(message, self._channel.name, self._like_socketcan))
                self.up = True
        except (can.CanError, LinkError) as error:
            if self.up:
                _log.warning("%s is down (%s). Waiting for it.", self._channel.name, error)
            self.up = False
            self.close()
            time.sleep(min(timeout_s, _REOPEN_S))
        return frames

    def close(self) -> None:
        bus, self._bus = self._bus, None
        if bus:
            bus.shutdown()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
