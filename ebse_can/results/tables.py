"""The CSV files that runs write."""

from collections.abc import Callable
from typing import TextIO

import numpy as np

from ebse_can.core.estimation import Tick
from ebse_can.files.output import csv_header, csv_numbers
from ebse_can.network.model import Network
from ebse_can.results.recorder import Block, Sink


def trace_writer(network: Network, stream: TextIO) -> Sink:
    """TRACE.csv: the true state, the centralized estimate, and each agent's own with its status."""
    owners = ["true", "central", *(agent.name for agent in network.agents)]
    states = [f"{owner}_{state}" for owner in owners for state in network.state_names]
    stream.write(csv_header(["tick", *states, *(f"{a.name}_guaranteed" for a in network.agents)]))

    def write(block: Block) -> None:
        assert block.true is not None
        table = np.hstack([block.true, block.central, block.estimates.reshape(len(block.true), -1)])
        rows = zip(table.tolist(), block.guaranteed.astype(int).tolist(), strict=True)
        for tick, (row, guaranteed) in enumerate(rows, block.first_tick):
            stream.write(f"{tick},{csv_numbers(row + guaranteed)}")

    return write


def estimate_writer(network: Network, stream: TextIO) -> Sink:
    """The shared estimate, and which outputs were sent."""
    groups = [group for agent in network.agents for group in agent.sensors]
    group_of = {i: number for number, group in enumerate(groups) for i in group.channels}
    columns = [group_of[i] for i in range(len(network.outputs))]
    sent_names = [f"sent_{output.name}" for output in network.outputs]
    stream.write(csv_header(["tick", *network.state_names, *sent_names]))
    line = ",".join(["%d"] + ["%r"] * len(network.states) + ["%d"] * len(columns)) + "\n"

    def write(block: Block) -> None:
        states, flags = block.estimates[:, 0].tolist(), block.sent[:, columns].astype(int).tolist()
        rows = enumerate(zip(states, flags, strict=True), block.first_tick)
        stream.write("".join([line % (tick, *x, *sent) for tick, (x, sent) in rows]))

    return write


def settled_writer(network: Network, stream: TextIO, header: bool = True) -> Callable[[Tick], None]:
    """Each tick's estimate and set-points, once nothing can change them any more."""
    channels = [setpoint.channel for setpoint in network.setpoints]
    if header:
        stream.write(csv_header(["tick", *network.state_names, *(c.name for c in channels)]))

    def write(tick: Tick) -> None:
        values = network.absolute(tick.estimate).tolist()
        values += [
            r + c.operating_point for r, c in zip(tick.setpoints.values, channels, strict=True)
        ]
        stream.write(f"{tick.number},{csv_numbers(values)}")

    return write
