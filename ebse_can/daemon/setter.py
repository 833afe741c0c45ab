"""The socket for set-points, starts and stops. Only its owner may open it, or a chosen group."""

import asyncio
import contextlib
import grp
import json
import logging
import os
from collections.abc import AsyncIterator, Mapping
from pathlib import Path
from typing import Any

from ebse_can.bus.unix import listening_socket
from ebse_can.client.setpoints import LONGEST_LINE, Change, require_numbers
from ebse_can.daemon.ticker import Ticker
from ebse_can.errors import EbseError, InputError
from ebse_can.network.reach import out_of_reach
from ebse_can.wire.messages import Order

_log = logging.getLogger(__name__)
_REQUEST_TIMEOUT_S, _CROWDED_TIMEOUT_S = 5, 0.2
MOST_CLIENTS = 8
_ORDERS = {"start": Order.START, "stop": Order.STOP}


async def change_setpoints(ticker: Ticker, values: Mapping[str, float]) -> Change:
    """Return once the change is in force."""
    agent = ticker.agent
    require_numbers(values)
    while (tick := agent.change_setpoints(values)) is None:
        await ticker.idle()
    epochs = agent.epochs
    while agent.epochs == epochs and agent.estimate is not None and agent.tick < tick:
        await ticker.idle()
    if agent.epochs != epochs or agent.estimate is None or not agent.change_was_heard:
        raise EbseError(
            f"The change may not have reached the others ({agent.status}). Read the set-points, "
            "and try again."
        )
    network, present = agent.protocol.network, agent.recall(agent.tick)
    assert present is not None
    targets = agent.protocol.rule.setpoints.absolute(present.setpoints.targets)
    change = Change(tick, {name: targets[name] for name in values})
    _log.info("%s", change)
    if why := out_of_reach(network, present.setpoints.targets):
        change = change._replace(warning=f"By the model this cannot be reached: {why}.")
        _log.warning("%s", change.warning)
    return change


async def give_order(ticker: Ticker, order: Order) -> int:
    """Return the tick from which it is in force, once it is."""
    agent = ticker.agent
    while (tick := agent.give_order(order)) is None:
        await ticker.idle()
    epochs = agent.epochs
    await ticker.idle()
    while agent.epochs == epochs and agent.estimate is not None and agent.tick < tick:
        await ticker.idle()
    if agent.epochs != epochs or not agent.order_was_heard():
        raise EbseError(f"The order may not have reached the others ({agent.status}). Try again.")
    then = agent.recall(tick)
    if order is Order.START and then and then.setpoints.latch and then.setpoints.latch.stopped:
        raise EbseError(f"A stop came at about the same time, and won ({agent.status}).")
    _log.info("From tick %d: %s", tick, order.name.lower())
    return tick


@contextlib.asynccontextmanager
async def serving_setpoints(path: Path, group: str | None, ticker: Ticker) -> AsyncIterator[None]:
    clients: set[asyncio.Task[Any] | None] = set()

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        clients.add(task := asyncio.current_task())
        with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.CancelledError):
            writer.write(json.dumps(await _reply(reader, ticker, len(clients))).encode() + b"\n")
        clients.discard(task)

    with contextlib.ExitStack() as stack:
        before = os.umask(0o177)  # so that it is never open to others, even for a moment
        try:
            listener = stack.enter_context(listening_socket(path))
        finally:
            os.umask(before)
        if group:
            _open_to(group, path)
        server = await asyncio.start_unix_server(answer, sock=listener.dup(), limit=LONGEST_LINE)
        try:
            yield
        finally:
            server.close()
            for task in filter(None, clients):
                task.cancel()


async def _reply(reader: asyncio.StreamReader, ticker: Ticker, clients: int) -> dict[str, Any]:
    if clients > MOST_CLIENTS:
        with contextlib.suppress(ValueError, TimeoutError, RecursionError, EbseError):
            line = await asyncio.wait_for(reader.readline(), _CROWDED_TIMEOUT_S)
            if json.loads(line) == {"order": "stop"}:  # no number of clients may keep it out
                return {"tick": await give_order(ticker, Order.STOP)}
        return {"error": f"Over {MOST_CLIENTS} clients are changing set-points. Try again."}
    try:
        async with asyncio.timeout(_REQUEST_TIMEOUT_S):
            request = dict(json.loads(await reader.readline()))
        if "order" in request:
            return {"tick": await give_order(ticker, _ORDERS[request["order"]])}
        return (await change_setpoints(ticker, dict(request["set"])))._asdict()
    except EbseError as error:
        return {"error": str(error), "bad_input": isinstance(error, InputError)}
    except (ValueError, KeyError, TypeError, TimeoutError, OverflowError, RecursionError):
        cure = f'Send one line of up to {LONGEST_LINE} bytes: {{"set": {{"NAME": VALUE}}}}'
        return {"error": f"That is no request. {cure}", "bad_input": True}


def _open_to(group: str, path: Path) -> None:
    try:
        os.chown(path, -1, grp.getgrnam(group).gr_gid)
    except (KeyError, OSError):
        raise InputError(
            f"setpoint_group: cannot give {path} to the group {group!r}. Create the group, and "
            f"make the agent's user a member: under systemd, SupplementaryGroups={group}. "
            "The unit must also be this release's, as an earlier one forbids the call."
        ) from None
    path.chmod(0o660)
