"""The files and the summary that `demo`, `simulate` and `estimate` give."""

import argparse
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, TextIO

from ebse_can.cli._printing import print_json, print_summary
from ebse_can.core.estimation import state_bounds
from ebse_can.errors import missing_extra
from ebse_can.files.output import refuse_overlap, replacing
from ebse_can.logs import candump_line, log_name
from ebse_can.network.model import Network
from ebse_can.results.recorder import Sink
from ebse_can.wire.frame import Frame


class Results(ExitStack):
    """Every file is opened before the run, and takes its place only when the run has ended."""

    def __init__(
        self,
        network: Network,
        arguments: argparse.Namespace,
        table: Callable[[Network, TextIO], Sink],
    ) -> None:
        super().__init__()
        self._network, self._arguments, self._table = network, arguments, table
        self.sinks: list[Sink] = []
        self.on_frame: Callable[[Frame], None] | None = None
        self._report: Callable[[dict[str, Any], str], object] | None = None

    def open(self) -> None:
        arguments, network, given = self._arguments, self._network, vars(self._arguments)
        refuse_overlap(
            [given.get(key) for key in ("network", "data", "dbc", "faults")],
            [given.get(key) for key in ("out", "log", "report")],
        )
        if arguments.out:
            self.sinks.append(self._table(network, self.enter_context(replacing(arguments.out))))
        if given.get("log"):
            log, name = self.enter_context(replacing(arguments.log)), given.get("channel") or ""
            name = log_name(name)

            def write(frame: Frame) -> None:
                log.write(candump_line(frame, name))

            self.on_frame = write
        if arguments.report:
            with missing_extra("design"):
                from ebse_can.report.page import render_page
                from ebse_can.report.series import Series
            page, series = self.enter_context(replacing(arguments.report)), Series()
            self.sinks.append(series)
            self._report = lambda *result: page.write(render_page(network, series, *result))

    def finish(
        self,
        summary: dict[str, Any],
        what: str,
        show: Callable[[dict[str, Any], Sequence[str]], None] = print_summary,
    ) -> int:
        """Write the report, print the summary, and return the exit status."""
        network = self._network
        summary["bound"] = state_bounds(network)
        if self._report and summary["ticks"]:
            self._report(summary, what)
        self.close()
        if self._arguments.json:
            print_json(summary)
        else:
            show(summary, [state.unit for state in network.states])
        if summary.get("in_range", True):
            return 0
        print("The plant ended outside its sensors' range.", file=sys.stderr)
        return int(network.F is not None)
