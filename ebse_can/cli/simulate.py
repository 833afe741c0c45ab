"""Run the real agents in virtual time, on a modelled bus.

A seed gives the same noise in every mode, and the same faults on every run.
"""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from ebse_can.cli import _options
from ebse_can.cli._printing import Progress

if TYPE_CHECKING:
    from ebse_can.network.model import Network

_AGENT_TICKS_A_STEP = 2000


def add_plant(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--plant", metavar="MODULE:OBJECT", help="your own plant, in place of the file's matrices"
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_network(parser)
    parser.add_argument("--seconds", metavar="S", type=_options.positive, help="(the file's)")
    _options.add_seed(parser)
    parser.add_argument("--periodic", action="store_true", help="send everything on every tick")
    add_plant(parser)
    _options.add_firmware(parser)
    parser.add_argument(
        "--no-input-delay", action="store_true", help="apply inputs at the tick, as the paper does"
    )
    _options.add_results(parser)
    faults = parser.add_argument_group("faults")
    faults.add_argument(
        "--loss",
        metavar="P",
        type=_options.number(0, 1),
        default=0.0,
        help="each receiver misses each frame with this probability",
    )
    faults.add_argument(
        "--lose", choices=["all", "measurements"], default="all", help="the frames that --loss hits"
    )
    script = faults.add_mutually_exclusive_group()
    script.add_argument("--faults", metavar="FILE", type=Path, help="a script of faults")
    script.add_argument("--random-faults", action="store_true", help="a script drawn from the seed")
    faults.add_argument("--no-repair", action="store_true", help="do not ask for lost frames")
    faults.add_argument("--no-reset", action="store_true", help="reset only to let an agent join")


def _periodic(network: "Network") -> "Network":
    """An overbooked bus cannot carry that, so the reference gets a bus that can."""
    from ebse_can.core.protocol import Protocol
    from ebse_can.network.build import periodic, revise

    plain = periodic(network)
    if not network.file.bus.overbook or not (needs := Protocol(plain)).misfit():
        return plain
    window_ns, bus = Protocol(network).schedule.window_ns, plain.file.bus
    factor = 2 * needs.schedule.worst_case_load * needs.schedule.period_ns / window_ns
    print(
        f"Periodic sending does not fit, so its bus is {factor:.0f} times as fast.", file=sys.stderr
    )
    rates = {
        "bitrate": bus.bitrate * factor,
        "data_bitrate": bus.data_bitrate and bus.data_bitrate * factor,
    }
    same_window = plain.file.protocol.model_copy(update={"window_s": window_ns / 1e9})
    return revise(plain, bus=bus.model_copy(update=rates), protocol=same_window)


def run(arguments: argparse.Namespace) -> int:
    from ebse_can.cli._results import Results
    from ebse_can.core.protocol import Protocol
    from ebse_can.firmware.compiled import compile_followers
    from ebse_can.network.build import load_network, revise, with_firmware
    from ebse_can.network.schema import ResetTable
    from ebse_can.network.user_plant import make_plant
    from ebse_can.results.innovations import InnovationWatch
    from ebse_can.results.tables import trace_writer
    from ebse_can.sim.faults import Script, load_script, random_script
    from ebse_can.sim.world import World
    from ebse_can.wire.frame import Frame

    network = with_firmware(load_network(arguments.network), arguments.firmware)
    if arguments.periodic:
        network = _periodic(network)
    if arguments.no_repair:
        network = revise(
            network, protocol=network.file.protocol.model_copy(update={"repair": False})
        )
    if arguments.no_reset:
        network = revise(network, reset=ResetTable(on_demand=False))
    seconds, bus = arguments.seconds or network.file.simulation.seconds, network.file.bus
    script = load_script(arguments.faults, network) if arguments.faults else Script()
    if late := [fault.kind for fault in script.faults if fault.from_s >= seconds]:
        print(f"The run ends before these faults begin: {', '.join(late)}.", file=sys.stderr)
    if arguments.random_faults:
        script = random_script(network, arguments.seed, 0.6 * seconds)
    protocol = Protocol(network)
    if misfit := protocol.misfit():
        print(f"`run` would refuse this network: {misfit}", file=sys.stderr)

    with Results(network, arguments, trace_writer) as results:
        results.open()

        def tap(time_ns: int, frame_id: int, data: bytes) -> None:
            if results.on_frame:
                results.on_frame(Frame(time_ns / 1e9, frame_id, data, bus.extended_ids, bus.fd))

        lossy = script.with_loss(arguments.loss, arguments.lose)
        delay_s = 0.0 if arguments.no_input_delay else protocol.schedule.window_ns / 1e9
        plant, watch = (
            make_plant(network, arguments.seed, delay_s, arguments.plant),
            InnovationWatch(protocol),
        )
        world = World(
            protocol,
            arguments.seed,
            lossy,
            results.sinks,
            tap if arguments.log else None,
            watch.add,
            plant,
            compile_followers(protocol),
        )
        ticks = max(1, round(seconds * network.rate_hz))
        step = _AGENT_TICKS_A_STEP // len(network.agents)
        with Progress() as progress:
            for done in range(0, ticks, step):
                progress("Simulating ticks", done, ticks)
                world.run(min(done + step, ticks) / network.rate_hz)
        summary = world.finish() | {"misfit_sensors": watch.summary()}
        summary["faults"] = [fault.model_dump(exclude_defaults=True) for fault in lossy.faults]
        loss = f", {arguments.loss:.0%} loss" if arguments.loss else ""
        return results.finish(summary, f"Simulation with seed {arguments.seed}{loss}")
