"""Run one agent: the daemon.

Give it the agent's own file, or a network file with --agent and either --recording or --plant.
Options take the place of what the agent file says.
"""

import argparse
import math
import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ebse_can.cli import _options
from ebse_can.cli._printing import print_json
from ebse_can.errors import InputError

if TYPE_CHECKING:
    from ebse_can.daemon.settings import Settings

_OVERRIDES = ("agent", "channel", "interface", "priority", "wait_s", "socket", "metrics_port")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", type=_options.network_path, help="an agent file or a network file")
    add("--agent", metavar="NAME")
    add("--channel", help="a CAN link (can0), or the path of a local bus")
    add("--interface", help="a python-can interface other than SocketCAN")
    add("--priority", metavar="N", type=_options.whole(0), help="for SCHED_FIFO (40); 0 for none")
    add("--wait", dest="wait_s", metavar="S", type=_options.number(0, 1e6), help="for peers (3)")
    add("--socket", metavar="PATH", type=os.path.abspath, help="serve the estimates there")
    add("--metrics-port", metavar="PORT", type=_options.whole(1), help="serve Prometheus metrics")
    stand_in = parser.add_mutually_exclusive_group().add_argument
    stand_in("--recording", metavar="DATA.csv", type=os.path.abspath, help="as all the sensors")
    stand_in(
        "--plant", metavar="FILE", type=os.path.abspath, help="a simulated plant, shared there"
    )
    add("--plant-model", metavar="MODULE:OBJECT", help="your own equations for that plant")
    _options.add_seed(parser)
    add(
        "--firmware", metavar="AGENT", nargs="*", help="the agents in C; this one may be among them"
    )
    add("--ticks", metavar="N", type=_options.whole(1), help="stop when the network has run N")
    add("--out", metavar="OUT.csv", type=Path, help="append each tick's settled estimate")
    _options.add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    from ebse_can.daemon.process import run_process
    from ebse_can.daemon.settings import load_settings
    from ebse_can.files.output import appending, refuse_overlap
    from ebse_can.network.build import with_firmware

    overrides = {k: v for k in _OVERRIDES if (v := getattr(arguments, k)) is not None}
    if "/" in overrides.get("channel", "") and not arguments.interface:
        overrides["channel"] = os.path.abspath(overrides["channel"])
    if arguments.plant_model and not arguments.plant:
        raise InputError("--plant-model is for the plant of --plant. Add that, or remove it.")
    settings = _with_stand_ins(load_settings(arguments.file, overrides), arguments)
    if arguments.firmware is not None:
        settings = replace(settings, network=with_firmware(settings.network, arguments.firmware))
    read = [arguments.file, Path(settings.network.source), arguments.recording]
    refuse_overlap([Path(each) for each in read if each], [arguments.out])
    with ExitStack() as stack:
        on_settled = None
        if arguments.out:
            from ebse_can.results.tables import settled_writer

            out = stack.enter_context(appending(arguments.out))
            on_settled = settled_writer(settings.network, out, not arguments.out.stat().st_size)
        if not arguments.plant:  # which would stand in for the actuators that the file names
            from ebse_can.daemon.safe_record import leaving_record

            stack.enter_context(leaving_record(settings))
        summary = run_process(settings, arguments.ticks or math.inf, on_settled)
    if arguments.json:
        print_json(summary)


def _with_stand_ins(settings: "Settings", arguments: argparse.Namespace) -> "Settings":
    driven = settings.network.driven_by(settings.member)
    sensors, actuators = ([channel.name for channel in channels] for channels in driven)
    tables: dict[str, Any] = {}
    if arguments.recording:
        recording = {"driver": "recording", "path": arguments.recording}
        tables["sensors"] = dict.fromkeys(sensors, recording)
    elif arguments.plant:
        plant = {"driver": "plant", "path": arguments.plant, "seed": arguments.seed}
        plant |= {"model": arguments.plant_model} if arguments.plant_model else {}
        tables["sensors"] = dict.fromkeys(sensors, plant)
        tables["actuators"] = dict.fromkeys(actuators, plant)
    return replace(settings, file=settings.file.model_copy(update=tables))
