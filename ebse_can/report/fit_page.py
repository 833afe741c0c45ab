"""The page of `ebse-can fit --report`. It loads nothing from anywhere, and runs no script."""

import cmath
import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ebse_can.fit import Fitted, Signals
from ebse_can.network.model import Array
from ebse_can.report.page import PAGE_STYLE
from ebse_can.report.plots import BLUE, GREY, ORANGE, Plots

_MOST_POINTS = 1500


class _FitPlots(Plots):
    """Takes from `Plots` only its way to SVG and its legend."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self._time_s = np.arange(fitted.simulated.shape[1]) / fitted.network.rate_hz

    def held_out(self, figure: Figure) -> None:
        first = self._fitted.score.first_tick
        self._compare(figure, self._fitted.score.simulated, slice(first, None), BLUE)

    def whole(self, figure: Figure) -> None:
        self._compare(figure, self._fitted.simulated, slice(None), ORANGE)

    def inputs(self, figure: Figure) -> None:
        signals = self._fitted.samples.inputs
        for axes, row in zip(self._rows(figure, signals, 1.1), signals.values, strict=True):
            axes.plot(*_thinned(self._time_s, row), color=GREY, drawstyle="steps-post")
            self._shade(axes)

    def _compare(self, figure: Figure, simulated: Array, ticks: slice, color: str) -> None:
        signals, time_s = self._fitted.samples.outputs, self._time_s[ticks]
        panels = self._rows(figure, signals, 1.7)
        for axes, y, model in zip(panels, signals.values[:, ticks], simulated, strict=True):
            axes.plot(*_thinned(time_s, y), color=GREY, lw=2, label="recorded")
            low, high = axes.get_ylim()
            near = model[ticks].clip(low - 9 * (high - low), high + 9 * (high - low))
            axes.plot(*_thinned(time_s, near), color=color, label="free simulation")
            bottom, top = axes.get_ylim()  # a model that runs away must not flatten the data
            axes.set_ylim(max(bottom, 2 * low - high), min(top, 2 * high - low))
            if ticks.start is None:
                self._shade(axes)
        self._legend(figure)

    def _shade(self, axes: Axes) -> None:
        axes.axvspan(self._time_s[self._fitted.score.first_tick], self._time_s[-1], color="#eeeeee")

    @staticmethod
    def _rows(figure: Figure, signals: Signals, inches: float) -> list[Axes]:
        figure.set_size_inches(10, 0.7 + inches * len(signals.names))
        panels = list(figure.subplots(len(signals.names), squeeze=False, sharex=True)[:, 0])
        for axes, name, unit in zip(panels, signals.names, signals.units, strict=True):
            axes.set_title(f"{name} ({unit})" if unit else name)
        panels[-1].set_xlabel("time (s)")
        return panels


def _thinned(time_s: Array, values: Array) -> tuple[Array, Array]:
    """The known values. Of a long curve, each stretch's lowest and highest."""
    known = np.flatnonzero(np.isfinite(values))
    if len(known) > _MOST_POINTS:
        stretches = np.array_split(known, _MOST_POINTS // 2)
        known = np.unique([s[[values[s].argmin(), values[s].argmax()]] for s in stretches])
    return time_s[known], values[known]


def render_fit_page(fitted: Fitted) -> str:
    network, summary, plots = fitted.network, fitted.summary(), _FitPlots(fitted)
    cards = [(_percent(fit), f"fit of {name}") for name, fit in summary["fit_percent"].items()]
    cards.append((str(summary["order"]), "is the order"))
    figures = "".join(f"<div><b>{value}</b>{escape(label)}</div>" for value, label in cards)
    warnings = "".join(f"<li>{escape(each)}</li>" for each in fitted.warnings)
    sections = [
        ("Warnings", "", warnings and f"<ul>{warnings}</ul>"),
        (
            "Held-out rows",
            f"The last {summary['held_out_rows']} rows, simulated from the inputs alone by a model "
            "that was fitted to the others. A fit of 100% is exact, and 0% is as good as the mean."
            + ("" if network.inputs else " With no inputs, a simulation only decays."),
            plots.svg("held_out") + _scores(fitted, summary),
        ),
        (
            "The model in the file",
            "It has the same order, and was fitted to all rows. Shaded: held out above.",
            plots.svg("whole"),
        ),
        ("Inputs", "", plots.svg("inputs") if network.inputs else ""),
        ("Poles", "Slowest first. A complex pair is one row.", _poles(summary)),
    ]
    body = "".join(f"<h2>{title}</h2><p>{text}</p>{html}" for title, text, html in sections if html)
    name = escape(network.name)
    return (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{name} · ebse-can fit</title>"
        f"<style>{PAGE_STYLE}</style></head><body><h1>{name}</h1>"
        f"<p>Fitted for {fitted.focus} to {escape(_printable(fitted.samples.source.name))}: "
        f"{summary['rows']} rows at {network.rate_hz:g} Hz.</p>"
        f'<div class="figures">{figures}</div>{body}</body></html>\n'
    )


def _printable(text: str) -> str:
    return "".join(filter(str.isprintable, text))


def _percent(value: float | None) -> str:
    return "none" if value is None else f"{value:.1f}%"


def _table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [("th", titles), *(("td", row) for row in rows)]
    cells = ("".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) for tag, row in lines)
    return f"<table>{''.join(f'<tr>{each}</tr>' for each in cells)}</table>"


def _scores(fitted: Fitted, summary: dict[str, Any]) -> str:
    rows = []
    for output in fitted.network.outputs:
        rms = summary["rms_error"][output.name]
        rows.append(
            [
                output.name,
                _percent(summary["fit_percent"][output.name]),
                "none" if rms is None else f"{rms:.3g} {output.unit}",
                _percent(summary["prediction_percent"][output.name]),
            ]
        )
    return _table(["output", "free simulation", "RMS error", "one tick ahead"], rows)


def _poles(summary: dict[str, Any]) -> str:
    rows, rate_hz = [], summary["rate_hz"]
    for real, imaginary in summary["poles"]:
        if imaginary >= 0:
            radius, angle = cmath.polar(complex(real, imaginary))
            decay = -math.log(max(radius, 1e-300)) * rate_hz
            rows.append(
                [
                    f"{real:.6g}" + (f" ± {imaginary:.4g}j" if imaginary else ""),
                    f"{1 / decay:.3g}" if decay > 0 else "unstable",
                    f"{abs(angle) * rate_hz / math.tau:.3g}" if angle else "",
                ]
            )
    return _table(["pole", "time constant (s)", "frequency (Hz)"], rows)
