"""Watch a network live: agents, health, send rates, bus load and the estimate.

It never transmits, and can start in mid-run. On a log it shows how things stood at the end.
"""

import argparse
import contextlib
import json
import time

from ebse_can.cli import _options

_REDRAW_S, _PRINT_S = 0.2, 1.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_network(parser)
    _options.add_source(parser)
    parser.add_argument("--seconds", metavar="S", type=_options.positive, help="stop after this")
    parser.add_argument("--json", action="store_true", help="print an object a second")


def run(arguments: argparse.Namespace) -> None:
    from rich.console import Console
    from rich.live import Live

    from ebse_can.cli._frames import batches
    from ebse_can.core.protocol import Protocol
    from ebse_can.network.build import load_network
    from ebse_can.watch.monitor import Monitor
    from ebse_can.watch.view import render

    network = load_network(arguments.network)
    protocol = Protocol(network)
    monitor, console = Monitor(protocol), Console()
    if arguments.log is None and arguments.channel is None:
        arguments.channel = "can0"
    live = Live(console=console, auto_refresh=False, transient=True)
    drawing = console.is_terminal and not arguments.json
    heard_s, heard_at_s = 0.0, time.monotonic()
    shown_s = heard_at_s

    def show(final: bool) -> None:
        # The frames' clock may be an adapter's own, so ours only measures the silence since.
        silence_s = time.monotonic() - heard_at_s if arguments.channel else 0.0
        snapshot = monitor.snapshot(heard_s + silence_s)
        if arguments.json:
            print(json.dumps(snapshot), flush=True)
        elif drawing and not final:
            live.update(render(network, snapshot), refresh=True)
        else:
            console.print(render(network, snapshot))

    with live if drawing else contextlib.nullcontext(), contextlib.suppress(KeyboardInterrupt):
        for frames in batches(arguments, network.file.bus, protocol.dbc()):
            for frame in frames:
                monitor.add(frame)
            if frames:
                heard_s, heard_at_s = frames[-1].time_s, time.monotonic()
            is_live = arguments.log is None or not arguments.log.is_file()
            if is_live and time.monotonic() - shown_s >= (_REDRAW_S if drawing else _PRINT_S):
                shown_s = time.monotonic()
                show(final=False)
    show(final=True)
