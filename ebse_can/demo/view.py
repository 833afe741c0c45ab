"""The live view: the plant against the estimate, over a mark for each frame.

Names and units are the user's, and are never read as markup.
"""

import math
from collections import Counter
from itertools import pairwise

from rich.text import Text

from ebse_can.core.membership import Status
from ebse_can.demo.controls import Controls
from ebse_can.demo.fleet import AgentProcess, BoardState
from ebse_can.demo.plot import DOTS_ACROSS, curve, marks, paint
from ebse_can.demo.recent import Moment, Recent
from ebse_can.demo.session import Session
from ebse_can.network.end_stops import Posture
from ebse_can.network.model import Network
from ebse_can.watch.view import process_lines

_MARGIN = 10  # for the labels, and the axis
_LEAST_COLUMNS, _LEAST_PLOT_ROWS, _PLOT_ROWS, _MOST_PLOTS = 40, 3, 6, 4
_DATA_ROWS = 2
_BUS_ROWS = _DATA_ROWS + 3  # with the title, the housekeeping and the time axis
_PLANT, _ESTIMATE, _BOTH, _DATA, _PUSH = "cyan", "yellow", "green", "bright_magenta", "bright_red"
_OUT_OF_RANGE = "Out of the sensors' range. If the plant fell, try the stable `demo four_tanks`."
_POSTURES = {
    Posture.CAUGHT: (
        "The actuators are safe, so a rig holds the plant. r restarts a board.",
        "yellow",
    ),
    Posture.FALLEN: ("The plant has fallen, and lies on its end stops. u stands it up.", "red"),
    Posture.UPRIGHT: (
        "The rig holds the plant upright, until all boards control it again.",
        "yellow",
    ),
}
_BOARD_STYLES = {
    BoardState.STARTING: "yellow",
    BoardState.RUNNING: "green",
    BoardState.KILLED: "red",
    BoardState.ENDED: "dim",
}


def _status(session: Session) -> Status | None:
    """What any running board has against its estimate. None if none runs."""
    running = [a.latest for a in session.agents if a.latest and a.state is BoardState.RUNNING]
    faults = dict.fromkeys(fault for estimate in running for fault in estimate.status.faults)
    return Status(tuple(faults)) if running else None


def _clock(network: Network, recent: Recent) -> str:
    return (
        f"{(recent.tick + 1) / network.rate_hz:.1f} of {recent.run_ticks / network.rate_hz:.4g} s"
    )


def _traffic(recent: Recent) -> str:
    return (
        f"{recent.bits_of_periodic:.1%} of periodic sending's bits, in {recent.data_frames} data "
        f"and {recent.housekeeping_frames} housekeeping frames"
    )


def plain_line(network: Network, session: Session, now_s: float) -> str:
    """For a log or a pipe."""
    parts = [_traffic(session.recent), str(_status(session) or "no board runs")]
    parts += [line.plain for line in process_lines(session.monitor.snapshot(now_s))]
    return f"{_clock(network, session.recent)}: {'; '.join(parts)}"


def draw(
    network: Network,
    session: Session,
    controls: Controls,
    now_s: float,
    size: tuple[int, int],
    keys: bool = True,
) -> Text:
    """A screen of at most `size`, in columns and rows. `keys` is whether any can be pressed."""
    (width, height), recent = size, session.recent
    head = _head(network, session) + process_lines(session.monitor.snapshot(now_s))
    foot = [_boards(session, controls, width), _notice(session, controls)]
    if keys:
        legend = (((key, "bold"), f" {what}  ") for key, what in controls.legend.items())
        foot.append(Text.assemble(*(part for pair in legend for part in pair)))
    room = height - len(head) - _BUS_ROWS - len(foot)
    if width < _LEAST_COLUMNS or room <= _LEAST_PLOT_ROWS:
        lines = [*head, Text("Enlarge the terminal to see the plots.", "dim"), *foot]
    else:
        ticks, columns = _columns(recent, (width - _MARGIN) * DOTS_ACROSS)
        shown = controls.states[: min(max(room // _PLOT_ROWS, 1), _MOST_PLOTS)]
        rows, spare = divmod(room, len(shown))
        plots = [line for state in shown for line in _plot(network, state, columns, rows - 1)]
        bus = [*_frames(columns, _DATA_ROWS + spare), _time_axis(network, ticks, columns)]
        lines = [*head, *plots, *bus, *foot]
    for line in lines:
        line.rstrip()
        line.truncate(width, overflow="ellipsis")
    return Text("\n", no_wrap=True).join(lines[:height])


def _head(network: Network, session: Session) -> list[Text]:
    name = Text(network.name, "bold")
    if session.recent.tick < 0:
        return [name + Text(f"  starting {len(network.agents)} daemons", "not bold"), Text()]
    verdict = "no board runs", "red"
    if status := _status(session):
        verdict = (
            str(status),
            "green" if status.guaranteed else "yellow" if status.trusted else "red",
        )
    title = Text.assemble(name, f"  {_clock(network, session.recent)}  ", verdict)
    return [title, Text(_traffic(session.recent))]


def _columns(recent: Recent, count: int) -> tuple[range, list[list[Moment]]]:
    """The ticks on show, and those of each column of dots.

    A tick keeps its company as the plot scrolls, or the curves would shimmer.
    """
    span = recent.span_ticks
    newest = max(recent.tick, 0) * count // span
    first = max(0, newest + 1 - count)
    edges = [-(-column * span // count) for column in range(first, first + count + 1)]
    columns = [
        [recent.moments[t] for t in range(start, min(end, recent.tick + 1)) if t in recent.moments]
        for start, end in pairwise(edges)
    ]
    # With more columns than ticks, a tick's values last until the next one's.
    for i in range(1, min(count, newest + 1 - first)):
        if edges[i] == edges[i + 1] and columns[i - 1]:
            held = columns[i - 1][-1]
            columns[i] = [Moment(held.plant, held.estimate, pushed=held.pushed)]
    return range(edges[0], edges[-1]), columns


def _labelled(lines: list[Text], labels: dict[int, str]) -> list[Text]:
    return [
        Text.assemble((f"{labels.get(row, ''):>{_MARGIN - 1}}│", "dim"), line)
        for row, line in enumerate(lines)
    ]


def _label(value: float, span: float) -> str:
    """With enough digits to tell the two ends of the axis apart, if they fit."""
    needed = 2 + math.ceil(math.log10(max(abs(value) / span, 1)))
    texts = (f"{value:.{digits}g}" for digits in range(max(needed, 3), 0, -1))
    return next(text for text in texts if len(text) < _MARGIN)


def _plot(network: Network, index: int, columns: list[list[Moment]], rows: int) -> list[Text]:
    state = network.states[index]
    plant = [[m.plant[index] for m in column if m.plant] for column in columns]
    estimate = [[m.estimate[index] for m in column if m.estimate] for column in columns]
    plant, estimate = ([list(filter(math.isfinite, c)) for c in s] for s in (plant, estimate))
    values = [value for column in plant + estimate for value in column] or [state.operating_point]
    low, high = min(values), max(values)
    if high - low <= 1e-9 * abs(high):
        room = max(1e-3 * abs(high), 1e-3)
        low, high = low - room, high + room

    def latest(series: list[list[float]]) -> str:
        return next((f"{column[-1]:< 10.4g}" for column in reversed(series) if column), " " * 10)

    title = Text.assemble(
        " " * _MARGIN,
        (state.name, "bold"),
        f" in {state.unit}" if state.unit else "",
        (f"   plant {latest(plant)}", _PLANT),
        (f" estimate {latest(estimate)}", _ESTIMATE),
        (" both", _BOTH),
    )
    layers = {_PLANT: curve(plant, low, high, rows), _ESTIMATE: curve(estimate, low, high, rows)}
    labels = {0: _label(high, high - low), rows - 1: _label(low, high - low)}
    return [title, *_labelled(paint(layers, _BOTH), labels)]


def _frames(columns: list[list[Moment]], data_rows: int) -> list[Text]:
    data = marks([sum(m.data_frames for m in column) for column in columns], data_rows)
    other = marks([sum(m.housekeeping_frames for m in column) for column in columns], 1)
    title = Text.assemble(
        " " * _MARGIN,
        ("frames", "bold"),
        ", a dot each   ",
        ("data", _DATA),
        ("  housekeeping", "dim"),
        ("  ^ push", _PUSH),
    )
    lines = paint({_DATA: data}) + paint({"dim": other})
    return [title, *_labelled(lines, {data_rows - 1: "data", data_rows: "other"})]


def _time_axis(network: Network, ticks: range, columns: list[list[Moment]]) -> Text:
    first, last = (f"{tick / network.rate_hz:.1f} s" for tick in (ticks.start, ticks.stop))
    cells = len(columns) // DOTS_ACROSS
    line = list("─" * (cells - len(last) - 1) + f" {last}")
    for i, column in enumerate(columns):
        if any(moment.pushed for moment in column) and line[i // DOTS_ACROSS] == "─":
            line[i // DOTS_ACROSS] = "^"
    axis = Text(f"{first:>{_MARGIN - 1}}└{''.join(line)}", "dim")
    axis.highlight_regex(r"\^+", f"not dim {_PUSH}")
    return axis


def _boards(session: Session, controls: Controls, width: int) -> Text:
    """Each board by name, or a count of them if that would not fit. The chosen one is marked."""

    def entry(board: AgentProcess) -> Text:
        state = board.state
        words = board.member.name + ("" if state is BoardState.RUNNING else f" {state}")
        return Text(f"[{words}]" if board is controls.board else words, _BOARD_STYLES[state])

    line = Text("  ").join([Text("boards"), *map(entry, session.agents)])
    if line.cell_len <= width:
        return line
    counts = Counter(board.state for board in session.agents)
    totals = (Text(f"{count} {state}", _BOARD_STYLES[state]) for state, count in counts.items())
    return Text("  ").join([Text("boards"), entry(controls.board), *totals])


def _notice(session: Session, controls: Controls) -> Text:
    if session.recent.posture in _POSTURES:
        return Text(*_POSTURES[session.recent.posture])
    if not session.recent.in_range:
        return Text(_OUT_OF_RANGE, "red")
    return Text(controls.notice)
