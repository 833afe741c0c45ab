"""Run one real daemon per agent around a simulated plant.

It needs neither root nor CAN. With no NET it runs cube_budget; `cube` has the paper's trigger, and
`four_tanks` has set-points. A terminal shows the plant, the estimate and the frames, and takes
keys: p pushes the plant, + and - change a set-point, k kills a board, r restarts it, and q quits.
A rig catches an unstable plant while the actuators are safe, and u stands up one that has fallen.
"""

import argparse
import signal
import sys
from contextlib import ExitStack

from ebse_can.cli import _options
from ebse_can.cli._printing import print_demo_summary
from ebse_can.cli.simulate import add_plant

DEFAULT_NETWORK, DEFAULT_SECONDS = "cube_budget", 30.0
_NEXT = """
Next: ebse-can demo cube                       the paper's own trigger
      ebse-can demo four_tanks --seconds 300   set-points to change with + and -"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_network(parser, default=DEFAULT_NETWORK)
    parser.add_argument(
        "--seconds",
        metavar="S",
        type=_options.positive,
        default=DEFAULT_SECONDS,
        help=f"({DEFAULT_SECONDS:g})",
    )
    parser.add_argument("--channel", help="a SocketCAN link, such as vcan0, for the local bus")
    add_plant(parser)
    _options.add_firmware(parser)
    _options.add_seed(parser)
    _options.add_results(parser)


def run(arguments: argparse.Namespace) -> int:
    from ebse_can.cli._results import Results
    from ebse_can.core.protocol import Protocol
    from ebse_can.demo.session import Session
    from ebse_can.demo.terminal import show
    from ebse_can.firmware.compiled import compile_followers
    from ebse_can.network.build import load_network, with_firmware
    from ebse_can.results.tables import trace_writer

    network = with_firmware(load_network(arguments.network), arguments.firmware)
    protocol = Protocol(network)
    protocol.require_fit()
    compile_followers(protocol)  # once, for all the daemons
    ticks = max(1, round(arguments.seconds * network.rate_hz))
    interrupted: list[int] = []
    with Results(network, arguments, trace_writer) as results, ExitStack() as stack:
        results.open()
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT):
            before = signal.signal(number, lambda received, _: interrupted.append(received))
            stack.callback(signal.signal, number, before)
        session = Session(
            protocol,
            ticks,
            arguments.seed,
            arguments.channel,
            results.sinks,
            results.on_frame,
            plant_model=arguments.plant,
        )
        stack.enter_context(session)
        print(
            f"Starting {len(network.agents)} daemons for {arguments.seconds:g} s.", file=sys.stderr
        )
        interventions = show(network, session, lambda: bool(interrupted))
        summary = session.finish() | {"interventions": interventions}
        if not summary["ticks"]:
            raise KeyboardInterrupt
        if waiting := session.setpoints.waiting:
            names = ", ".join(waiting)
            print(f"The run ended before a change of {names} was confirmed.", file=sys.stderr)
        status = results.finish(
            summary, "Real daemons around a simulated plant", print_demo_summary
        )
    is_default = arguments.network == _options.EXAMPLES / f"{DEFAULT_NETWORK}.toml"
    if is_default and not (arguments.json or status):
        sys.stdout.flush()
        print(_NEXT, file=sys.stderr)
    return status
