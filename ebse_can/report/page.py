"""The report's HTML. It loads nothing from anywhere, and runs no script."""

from collections.abc import Iterable
from html import escape
from typing import Any

from ebse_can.network.model import Network
from ebse_can.report.plots import MOST_PANELS, Plots
from ebse_can.report.series import AVERAGE_TICKS, Series
from ebse_can.results.wording import misfit_text

_COUNTED = " Every frame is counted."
PAGE_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff; max-width: 1000px;
       margin: 1.5rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { margin-bottom: 0; } h2 { margin: 1.6rem 0 0; font-size: 1.15rem; }
p { margin: .2rem 0; color: #555; } svg { width: 100%; height: auto; }
.figures { display: flex; flex-wrap: wrap; gap: .8rem; margin-top: 1rem; }
.figures div { flex: 1 1 10rem; background: #f4f6f8; border-radius: 6px; padding: .6rem .9rem; }
.figures b { display: block; font-size: 1.5rem; }
table { border-collapse: collapse; margin-top: .5rem; font-variant-numeric: tabular-nums; }
td, th { padding: .15rem .8rem; text-align: right; border-bottom: 1px solid #ddd; }
td:first-child, th:first-child { text-align: left; padding-left: 0; }
"""


def render_page(network: Network, series: Series, summary: dict[str, Any], what: str) -> str:
    """`what` says where the run came from."""
    plots, live = Plots(network, series, summary), "true" in series.curves
    whose = f"as {network.agents[0].name} acted on it" if live else "which all agents share"
    thinned = f" Each point is the largest of {series.stride} ticks." if series.stride > 1 else ""
    sections = [
        (
            "States",
            f"The event-based estimate, {whose}." + live * " Shaded: disturbances.",
            "states",
        ),
        (
            "Distance from the centralized estimate",
            f"The largest of any agent. The bound assumes that nothing is lost.{thinned}",
            "errors",
        ),
        (
            "Send rates",
            f"The share of the last {AVERAGE_TICKS} ticks on which each group was sent.",
            "rates",
        ),
        (
            "Inter-agent error",
            "The largest difference between any two agents."
            if live
            else "Zero, as a recording is run on a perfect bus.",
            "apart" if live else "",
        ),
        (
            "Bits on the wire",
            "With worst-case stuffing, against sending every output and input on every tick."
            + (_COUNTED if live else " A recording has no housekeeping."),
            "bits",
        ),
    ]
    body = "".join(
        f"<h2>{title}</h2><p>{escape(text)}</p>{plots.svg(plot) if plot else ''}"
        for title, text, plot in sections
    )
    if len(network.states) > MOST_PANELS:
        body += f"<p>The plots show the first {MOST_PANELS} states, and the table all.</p>"
    name = escape(network.name)
    return (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{name} · ebse-can</title><style>{PAGE_STYLE}</style></head><body><h1>{name}</h1>"
        f"<p>{escape(what)}: {summary['seconds']:.4g} s at {network.rate_hz:g} Hz, with the "
        f"{summary['rule']} rule.</p>{_figures(summary)}{_misfits(summary)}{body}<h2>By state</h2>"
        f"{_table(network, summary)}</body></html>\n"
    )


def _figures(summary: dict[str, Any]) -> str:
    used = [summary["max_from_central"][name] / b for name, b in summary["bound"].items() if b]
    figures = {
        "of periodic sending's bits": f"{summary['traffic']['bits_of_periodic']:.1%}",
        "of measurements were sent": f"{summary['measurements_sent']:.1%}",
        "frames a second": f"{summary['traffic']['frames'] / summary['seconds']:.3g}",
    }
    if used:
        figures["of the bound, at the worst"] = f"{max(used):.0%}"
    cards = "".join(f"<div><b>{value}</b>{label}</div>" for label, value in figures.items())
    return f'<div class="figures">{cards}</div>'


def _misfits(summary: dict[str, Any]) -> str:
    misfits = summary.get("misfit_sensors")
    return f"<h2>Check the model</h2><p>{escape(misfit_text(misfits))}</p>" if misfits else ""


def _table(network: Network, summary: dict[str, Any]) -> str:
    columns = {
        "bound": "bound",
        "max_from_central": "largest distance",
        "rms_from_central": "RMS distance",
        "rms_error": "RMS error",
        "rms_central_error": "RMS error, centralized",
    }
    columns = {key: title for key, title in columns.items() if key in summary}

    def row(tag: str, cells: Iterable[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    rows = [row("th", ["state", "unit", *columns.values()])]
    for state in network.states:
        values = [summary[key][state.name] for key in columns]
        cells = ["none" if value is None else f"{value:.3g}" for value in values]
        rows.append(row("td", [state.name, state.unit, *cells]))
    return f"<table>{''.join(rows)}</table>"
