"""The daemon as a part of a user's program."""

import asyncio
import os
from collections import deque
from collections.abc import AsyncIterator, Mapping
from pathlib import Path

from ebse_can.client.estimates import Estimate
from ebse_can.daemon.service import Hosting, Service
from ebse_can.daemon.settings import load_settings
from ebse_can.drivers.base import Actuator, Sensor
from ebse_can.wire.messages import Order

_MOST_UNREAD = 256


class Daemon:
    """One agent inside your own asyncio program.

    `path` is an agent file, or a network file together with `agent`. `agent` and `channel` take
    the place of the file's. `sensors` and `actuators` are your own objects, by output or input
    name. The tick runs on your event loop, so whatever blocks the loop delays it; the process's
    priority is left as it is.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        agent: str | None = None,
        channel: str | None = None,
        sensors: Mapping[str, Sensor] | None = None,
        actuators: Mapping[str, Actuator] | None = None,
    ) -> None:
        if channel and "/" in channel:
            channel = os.path.abspath(channel)
        given = {key: value for key, value in (("agent", agent), ("channel", channel)) if value}
        settings = load_settings(Path(path), given)
        self._service = Service(settings, Hosting(), sensors or {}, actuators or {})
        self._news = asyncio.Event()
        self._over = False

    async def run(self) -> None:
        """Run until `stop` or cancellation, once. Raises EbseError if the agent cannot run."""
        try:
            await self._service.run()
        finally:
            self._over = True
            self._news.set()

    def stop(self) -> None:
        """Make `run` return, with the actuators at their safe values."""
        self._service.stop()

    async def set(self, values: Mapping[str, float]) -> int:
        """Change set-points that this agent owns, as `set_setpoints` does."""
        return await self._service.set(values)

    async def start_control(self) -> int:
        """Start the whole network's control, as the function of this name does."""
        return await self._service.order(Order.START)

    async def stop_control(self) -> int:
        """Stop it. The daemon goes on running."""
        return await self._service.order(Order.STOP)

    async def estimates(self) -> AsyncIterator[Estimate]:
        """Each tick's estimate from now until `run` ends. A slow consumer loses the oldest."""
        unread: deque[Estimate] = deque(maxlen=_MOST_UNREAD)

        def take(estimate: Estimate) -> None:
            unread.append(estimate)
            self._news.set()

        self._service.subscribers.append(take)
        try:
            while unread or not self._over:
                if unread:
                    yield unread.popleft()
                else:
                    self._news.clear()
                    await self._news.wait()
        finally:
            self._service.subscribers.remove(take)
