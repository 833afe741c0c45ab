"""The report's figures, as SVG."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ebse_can.network.model import Network
from ebse_can.report.series import Series
from ebse_can.results.traffic import group_names

MOST_PANELS = 24
STYLE: Any = {
    "font.size": 9,
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "ebse-can",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "axes.xmargin": 0,
    "lines.linewidth": 1.0,
    "legend.frameon": False,
}
BLUE, ORANGE, GREY, _RED = "#0072b2", "#e69f00", "#8c8c8c", "#c0392b"
_KIND_COLORS = {
    "measurement": BLUE,
    "correction": BLUE,
    "input": ORANGE,
    "sync": "#cc79a7",
    "request": "#d55e00",
    "reset": "#009e73",
    "snapshot": "#7fcfb9",
    "heartbeat": "#56b4e9",
    "setpoint": "#000000",
}


class Plots:
    def __init__(self, network: Network, series: Series, summary: dict[str, Any]) -> None:
        self._network, self._curves, self._summary = network, series.curves, summary
        self._time_s = series.curves["tick"] / network.rate_hz
        self._titles = [f"{s.name} ({s.unit})" if s.unit else s.name for s in network.states]

    def svg(self, name: str) -> str:
        with matplotlib.rc_context(STYLE), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the browser has the glyphs that matplotlib lacks
            figure, text = Figure(layout="constrained"), io.StringIO()
            getattr(self, name)(figure)
            figure.savefig(text, format="svg")
        drawing = text.getvalue()[text.getvalue().index("<svg") :]
        return re.sub(
            r"<metadata>.*?</metadata>| xmlns(:xlink)?=\"[^\"]*\"", "", drawing, flags=re.S
        )

    def _panels(self, figure: Figure, titles: Sequence[str]) -> Iterator[tuple[int, Axes]]:
        titles = titles[:MOST_PANELS]
        columns = min(2, len(titles))
        rows = -(-len(titles) // columns)
        figure.set_size_inches(10, 0.7 + 1.35 * rows)
        for i, title in enumerate(titles):
            axes = figure.add_subplot(rows, columns, i + 1)
            axes.set_title(title)
            if i >= len(titles) - columns:
                axes.set_xlabel("time (s)")
            for push in (
                self._network.file.simulation.disturbances if "true" in self._curves else ()
            ):
                if push.from_s < self._time_s[-1]:
                    axes.axvspan(push.from_s, min(push.to_s, self._time_s[-1]), color="#eeeeee")
            yield i, axes

    @staticmethod
    def _legend(figure: Figure) -> None:
        entries = {
            label: handle
            for axes in figure.axes
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        figure.legend(entries.values(), entries.keys(), loc="outside upper right", ncols=7)

    def states(self, figure: Figure) -> None:
        for i, axes in self._panels(figure, self._titles):
            if "true" in self._curves:
                axes.plot(self._time_s, self._curves["true"][:, i], "k--", label="true")
            axes.plot(self._time_s, self._curves["central"][:, i], GREY, lw=2, label="centralized")
            axes.plot(self._time_s, self._curves["estimate"][:, i], BLUE, label="event-based")
        self._legend(figure)

    def errors(self, figure: Figure) -> None:
        bounds = list(self._summary["bound"].values())
        for i, axes in self._panels(figure, self._titles):
            axes.plot(self._time_s, self._curves["distance"][:, i], BLUE, label="distance")
            if bounds[i] is not None:
                axes.axhline(bounds[i], color=_RED, linestyle="--", label="guaranteed bound")
            axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
        self._legend(figure)

    def rates(self, figure: Figure) -> None:
        agents, names = [a for a in self._network.agents if a.speaks], group_names(self._network)
        for i, axes in self._panels(figure, [agent.name for agent in agents]):
            groups, lines = agents[i].sensors + agents[i].actuators, []
            for number, group in enumerate(groups):
                color = GREY if number >= len(agents[i].sensors) else None
                rates = self._curves["rates"][:, names.index(group.name)]
                lines += axes.plot(self._time_s, rates, color=color)
            axes.legend(
                lines[:6],
                [f" {group.name}" for group in groups[:6]],
                ncols=3,
                fontsize=8,
                loc="lower right",
                bbox_to_anchor=(1, 0.95),
                borderpad=0,
                columnspacing=1,
            )
            axes.set_ylim(bottom=0)

    def apart(self, figure: Figure) -> None:
        for i, axes in self._panels(figure, self._titles):
            axes.plot(self._time_s, self._curves["apart"][:, i], BLUE)

    def bits(self, figure: Figure) -> None:
        traffic, seconds = self._summary["traffic"], self._summary["seconds"]
        figure.set_size_inches(10, 1.7)
        axes, left = figure.add_subplot(), 0.0
        axes.barh("periodic", traffic["periodic_bits"] / seconds, color=GREY)
        for kind, entry in traffic["by_kind"].items():
            width = entry["bits"] / seconds
            axes.barh("this run", width, left=left, color=_KIND_COLORS[kind], label=kind)
            left += width
        axes.text(left, 1, f"  {traffic['bits_of_periodic']:.1%}", va="center")
        axes.set_xlabel("bits per second")
        self._legend(figure)
