"""Changing set-points as an operator would: through the owner, until it takes the change."""

from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from ebse_can.errors import EbseError
from ebse_can.network.model import Network


class _Request(NamedTuple):
    values: dict[str, float]
    answer: Future[int]


class SetpointChanges:
    """Those of `simulation.setpoints`, and those asked for.

    `send(rank, values)` blocks until a change is in force, so each owner's runs in a thread.
    """

    def __init__(self, network: Network, send: Callable[[int, Mapping[str, float]], int]) -> None:
        self._rate_hz, self._send = network.rate_hz, send
        self._owners = {each.name: each.owner for each in network.setpoints}
        self._script = deque(sorted(network.file.simulation.setpoints, key=lambda each: each.at_s))
        self._threads = ThreadPoolExecutor(len(network.agents))
        self._under_way: dict[int, _Request] = {}
        self.waiting: dict[str, float] = {}  # not yet confirmed
        self.wanted = {each.name: each.channel.safe for each in network.setpoints}

    def ask(self, name: str, value: float) -> None:
        self.waiting[name] = self.wanted[name] = value

    def advance(self, tick: int) -> None:
        while self._script and self._script[0].at_s * self._rate_hz <= tick + 1e-9:
            change = self._script.popleft()
            self.ask(change.name, change.value)
        for owner, request in list(self._under_way.items()):
            if request.answer.done():
                del self._under_way[owner]
                self._settle(request)
        for owner in {self._owners[name] for name in self.waiting} - set(self._under_way):
            values = {name: v for name, v in self.waiting.items() if self._owners[name] == owner}
            answer = self._threads.submit(self._send, owner, values)
            self._under_way[owner] = _Request(values, answer)

    def _settle(self, request: _Request) -> None:
        try:
            request.answer.result()
        except EbseError:  # the owner is dead or still joining, so it is asked again
            return
        for name, value in request.values.items():
            if self.waiting[name] == value:
                del self.waiting[name]

    def close(self) -> None:
        self._threads.shutdown()
