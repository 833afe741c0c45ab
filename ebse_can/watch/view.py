"""A monitor's snapshot, drawn for a terminal."""

from typing import Any

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from ebse_can.network.model import Network

_STATE_STYLES = {"running": "green", "joining": "yellow", "not heard": "dim", "stopped": "yellow"}


def render(network: Network, snapshot: dict[str, Any]) -> RenderableType:
    """Names are never read as markup."""
    status, tick, reset = snapshot["status"], snapshot["tick"], snapshot["last_reset_tick"]
    style = "green" if status["guaranteed"] else "yellow" if status["trusted"] else "red"
    when = "waiting for frames" if tick is None else f"tick {tick}, {tick / network.rate_hz:.1f} s"
    facts = [
        f"bus load {snapshot['bus_load']:.1%}",
        f"time master {snapshot['master'] or 'unknown'}",
        "no reset seen" if reset is None else f"reset {(tick - reset) / network.rate_hz:.1f} s ago",
    ]
    if snapshot["other_frames_per_s"]:
        facts.append(f"{snapshot['other_frames_per_s']:.0f} other frames/s")
    if snapshot["error_frames"]:
        facts.append(f"{snapshot['error_frames']} error frames")
    return Group(
        Text.assemble((network.name, "bold"), f"  {when}  ", (snapshot["status_text"], style)),
        Text(" · ".join(facts)),
        *process_lines(snapshot),
        _agents(snapshot["agents"]),
        _states(network, snapshot),
    )


def process_lines(snapshot: dict[str, Any]) -> list[Text]:
    """The set-points, and the sensors that do not fit the model, if there are any."""
    lines, targets = [], snapshot["setpoint_targets"]
    if targets:
        shown = (
            f"{name} {value:g}" + (f" → {targets[name]:g}" if value != targets[name] else "")
            for name, value in snapshot["setpoints"].items()
        )
        lines.append(Text("set-points: " + " · ".join(shown)))
    if misfits := snapshot["misfit_sensors"]:
        names = ", ".join(f"{name} (×{ratio:.1f})" for name, ratio in misfits.items())
        lines.append(
            Text(f"Innovations do not fit the noise, so check the model: {names}", "yellow")
        )
    return lines


def _agents(agents: dict[str, Any]) -> Table:
    table = Table("agent", "state", box=box.SIMPLE_HEAD, show_edge=False)
    table.add_column("frames/s", justify="right")
    table.add_column("ticks on which it sends")
    for name, agent in agents.items():
        state = Text(agent["state"], _STATE_STYLES.get(agent["state"], "red"))
        for flag in agent["health"]:
            state.append(f", {flag.replace('_', ' ')}", "yellow")
        rates = "  ".join(f"{group} {rate:4.0%}" for group, rate in agent["send_rate"].items())
        table.add_row(Text(name), state, f"{agent['frames_per_s']:.1f}", Text(rates))
    return table


def _states(network: Network, snapshot: dict[str, Any]) -> RenderableType:
    if (estimate := snapshot["estimate"]) is None:
        return Text(f" The estimate comes within {snapshot['estimate_within_s']:.3g} s.", "dim")
    table = Table("state", box=box.SIMPLE_HEAD, show_edge=False)
    table.add_column("estimate", justify="right", min_width=12)
    table.add_column("unit")
    for state in network.states:
        table.add_row(Text(state.name), f"{estimate[state.name]:.5f}", Text(state.unit))
    return table
