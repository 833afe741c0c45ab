"""Starting and stopping as an operator would: through any running board, until one takes it."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from ebse_can.network.model import Network
from ebse_can.sim.operator import scripted_orders
from ebse_can.wire.messages import Order


class Orders:
    """Those of `[simulation]`, and those asked for. `send` blocks, so it runs in a thread."""

    def __init__(self, network: Network, send: Callable[[Order], int]) -> None:
        self._rate_hz, self._send = network.rate_hz, send
        self._script = deque(scripted_orders(network))
        self._thread = ThreadPoolExecutor(1)
        self._scripted: tuple[Order, Future[int]] | None = None

    def ask(self, order: Order) -> Future[int]:
        """It is tried once, as a start that was refused must not happen later by itself."""
        self._scripted = None
        return self._thread.submit(self._send, order)

    def advance(self, tick: int) -> None:
        order = None
        if self._scripted and self._scripted[1].done() and self._scripted[1].exception():
            order = self._scripted[0]
        while self._script and self._script[0][0] * self._rate_hz <= tick + 1e-9:
            order = self._script.popleft()[1]
        if order is not None:
            self._scripted = order, self._thread.submit(self._send, order)

    def close(self) -> None:
        self._thread.shutdown()
