"""Decode frames, live or from a log, with the network's DBC or anyone's.

With neither --from nor --channel it reads candump's output from standard input.
"""

import argparse
import contextlib
import math
import sys
from pathlib import Path

from ebse_can.cli import _options


def _ids(text: str) -> range:
    try:
        first, _, last = text.partition("-")
        found = range(int(first, 0), int(last or first, 0) + 1)
    except ValueError:
        found = range(0)
    if not found:
        raise argparse.ArgumentTypeError(f"{text!r} will not do. Write 170, 0xAA or 0x100-0x1FF.")
    return found


def add_arguments(parser: argparse.ArgumentParser) -> None:
    schema = parser.add_mutually_exclusive_group(required=True).add_argument
    schema("--dbc", metavar="FILE", type=Path, help="a DBC, KCD, SYM or ARXML file")
    schema("--network", metavar="NET", type=_options.network_path)
    _options.add_source(parser)
    style = parser.add_mutually_exclusive_group().add_argument
    style("--json", dest="style", action="store_const", const="json", help="an object per frame")
    style("--csv", dest="style", action="store_const", const="csv", help="a row per signal")
    add, several = parser.add_argument, {"nargs": "+", "action": "extend", "default": []}
    add("--agent", metavar="NAME", help="only from these senders", **several)  # type: ignore[arg-type]
    add("--message", metavar="NAME", help="only these; * matches anything", **several)  # type: ignore[arg-type]
    add("--id", type=_ids, help="only these: 170, 0xAA or 0x100-0x1FF", **several)  # type: ignore[arg-type]
    _options.add_j1939_options(parser)
    add("--count", metavar="N", type=_options.whole(1), help="stop after showing N frames")
    add("--seconds", metavar="S", type=_options.positive, help="stop after this much bus time")
    add("--record", metavar="BUS.log", type=Path, help="append every frame, unfiltered, to a log")


def run(arguments: argparse.Namespace) -> None:
    from ebse_can.cli._frames import batches
    from ebse_can.databases import load_database, parse_dbc
    from ebse_can.errors import InputError
    from ebse_can.files.output import appending, refuse_overlap
    from ebse_can.logs import LOG_SUFFIXES, candump_line, log_name
    from ebse_can.watch.dump import CSV_HEADER, Dumper, Filters

    refuse_overlap([arguments.dbc, arguments.network, arguments.log], [arguments.record])
    if arguments.record and arguments.record.suffix.lower() in (*LOG_SUFFIXES[1:], ".gz"):
        raise InputError(f"{arguments.record}: only candump's format survives a kill. Use .log.")
    bus = watch = None
    if arguments.network:
        from ebse_can.core.protocol import Protocol
        from ebse_can.network.build import load_network
        from ebse_can.watch.fingerprints import FingerprintWatch

        protocol = Protocol(load_network(arguments.network))
        catalog, bus = parse_dbc(protocol.dbc(), arguments.network), protocol.network.file.bus
        watch = FingerprintWatch(protocol)
    else:
        catalog = load_database(arguments.dbc, arguments.j1939)
    filters = Filters(arguments.agent, arguments.message, arguments.id, arguments.source_address)
    dumper = Dumper(catalog, filters, arguments.style or "text")
    left, live = arguments.count or math.inf, arguments.channel and log_name(arguments.channel)
    with contextlib.ExitStack() as stack, contextlib.suppress(KeyboardInterrupt):
        source = stack.enter_context(contextlib.closing(batches(arguments, bus, catalog)))
        record = stack.enter_context(appending(arguments.record)) if arguments.record else None
        head = CSV_HEADER if arguments.style == "csv" else ""
        for frames in source:
            if watch:
                watch.add(frames)
            lines = dumper.lines(frames)
            shown = [i for i, line in enumerate(lines) if line]
            end = shown[int(left) - 1] + 1 if len(shown) >= left else len(frames)
            if record:
                kept = [candump_line(f, live or f.channel or "can0") for f in frames[:end]]
                record.write("".join(kept))
                record.flush()
            sys.stdout.write(head + "".join(filter(None, lines[:end])))
            sys.stdout.flush()
            head, left = "", left - len(shown)
            if left <= 0:
                break
        sys.stdout.write(head)
