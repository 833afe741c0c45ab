"""Run one real daemon per agent around a simulated plant.

It needs neither root nor CAN, and shows a live view in a terminal. Ctrl-C ends it early.
"""

import argparse
import signal
import sys
import time
from contextlib import ExitStack

from ebse_can.cli import _options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_network(parser, default="cube")
    parser.add_argument("--seconds", metavar="S", type=_options.positive, default=15.0, help="(15)")
    parser.add_argument("--channel", help="a SocketCAN link, such as vcan0, for the local bus")
    _options.add_seed(parser)
    _options.add_results(parser)


def run(arguments: argparse.Namespace) -> int:
    from rich.console import Console
    from rich.live import Live

    from ebse_can.cli._results import Results
    from ebse_can.core.protocol import Protocol
    from ebse_can.demo.session import Session
    from ebse_can.network.build import load_network
    from ebse_can.results.tables import trace_writer
    from ebse_can.watch.view import render

    network = load_network(arguments.network)
    protocol, console = Protocol(network), Console(stderr=True)
    protocol.require_fit()
    ticks = max(1, round(arguments.seconds * network.rate_hz))
    interrupted: list[int] = []
    with Results(network, arguments, trace_writer) as results, ExitStack() as stack:
        results.open()
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            before = signal.signal(number, lambda received, _: interrupted.append(received))
            stack.callback(signal.signal, number, before)
        print(
            f"Starting {len(network.agents)} daemons for {arguments.seconds:g} s.", file=sys.stderr
        )
        session = stack.enter_context(
            Session(
                protocol, ticks, arguments.seed, arguments.channel, results.sinks, results.on_frame
            )
        )
        with Live(console=console, auto_refresh=False, transient=True) as live:
            drawn_s = 0.0
            while not interrupted and session.step():
                if console.is_terminal and time.monotonic() - drawn_s > 0.2:
                    drawn_s, snapshot = time.monotonic(), session.monitor.snapshot(time.time())
                    live.update(render(network, snapshot, session.true_state), refresh=True)
        summary = session.finish()
        if not summary["ticks"]:
            raise KeyboardInterrupt
        return results.finish(summary, "Real daemons around a simulated plant")
