"""The estimates, rebuilt from a bus log by the real core."""

from collections.abc import Callable, Iterable
from typing import Any

from ebse_can.client.estimates import status_json
from ebse_can.core.estimation import Tick
from ebse_can.core.listener import Listener
from ebse_can.core.protocol import Protocol
from ebse_can.errors import EbseError
from ebse_can.network.model import Network
from ebse_can.wire.frame import Frame
from ebse_can.wire.messages import Message


def feed(listener: Listener, network: Network, frame: Frame) -> Message | None:
    """Pass a frame on, unless it is of a kind that the network never sends."""
    if frame.error or frame.remote or frame.extended != network.file.bus.extended_ids:
        return None
    return listener.receive(frame.id, frame.data, round(frame.time_s * 1e9))


def replay(
    protocol: Protocol, frames: Iterable[Frame], write: Callable[[Tick], None], source: str
) -> dict[str, Any]:
    """Give each tick's settled estimate to `write`, and return a summary."""
    network = protocol.network
    runs: list[list[int]] = []  # the first and last tick of each unbroken stretch
    last = Tick(-1)

    def on_settled(tick: Tick) -> None:
        nonlocal last
        if not runs or runs[-1][1] != tick.number - 1:
            runs.append([tick.number, tick.number])
        runs[-1][1], last = tick.number, tick
        write(tick)

    listener, count = Listener(protocol, on_settled), 0
    for frame in frames:
        count += feed(listener, network, frame) is not None
    status = listener.status
    listener.finish()
    if not runs:
        raise EbseError(f"{source}: no estimate can be rebuilt: {_why(protocol, listener, count)}")
    return {
        "frames": count,
        "ticks": sum(end - start + 1 for start, end in runs),
        "runs": runs,
        "estimate": network.by_state(network.absolute(last.estimate)),
        "setpoints": protocol.rule.setpoints.absolute(last.setpoints.values),
        "status": status_json(status),
        "events": dict(sorted((+listener.counts).items())),
    }


def _why(protocol: Protocol, listener: Listener, count: int) -> str:
    network = protocol.network
    if listener.mismatched:
        theirs = next(iter(listener.mismatched.values()))
        return (
            f"its agents have the fingerprint {theirs:04X}, and {network.source} has "
            f"{protocol.short_fingerprint:04X}. Use the network file that they ran with."
        )
    if not count:
        return f"it has no frame of {network.source}. Use the network file that it was made with."
    return (
        "it holds neither the network's start nor a whole reset or snapshot, which comes every "
        f"{protocol.snapshot_s:g} s. Record for longer, with time stamps."
    )
