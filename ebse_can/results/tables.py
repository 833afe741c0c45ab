"""The CSV files that runs write."""

from collections.abc import Callable
from typing import TextIO

import numpy as np

from ebse_can.core.estimation import Tick
from ebse_can.files.output import csv_header, csv_numbers
from ebse_can.network.model import Network
from ebse_can.results.recorder import Block, Sink


def trace_writer(network: Network, stream: TextIO) -> Sink:
    """TRACE.csv: the true state, the centralized estimate, and the one each agent acted on."""
    owners = ["true", "central", *(agent.name for agent in network.agents)]
    stream.write(csv_header(["tick", *(f"{o}_{s}" for o in owners for s in network.state_names)]))

    def write(block: Block) -> None:
        assert block.true is not None
        table = np.hstack([block.true, block.central, block.estimates.reshape(len(block.true), -1)])
        for tick, row in enumerate(table.tolist(), block.first_tick):
            stream.write(f"{tick},{csv_numbers(row)}")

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
    """Each tick's estimate once nothing can change it any more."""
    if header:
        stream.write(csv_header(["tick", *network.state_names]))

    def write(tick: Tick) -> None:
        values = (network.operating_point + tick.estimate).tolist()
        stream.write(f"{tick.number},{csv_numbers(values)}")

    return write
