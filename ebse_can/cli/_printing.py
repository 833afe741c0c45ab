"""Output for people and for scripts."""

import json
import sys
import textwrap
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from ebse_can.results.wording import misfit_text

_PROGRESS_AFTER_S = 1.0
_DEMO_STATES, _DEMO_COLUMNS = 4, 79


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def print_table(titles: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """The first column is aligned left, and the others right."""

    def text(cell: object) -> str:
        return f"{cell:.3g}" if isinstance(cell, float) else "-" if cell is None else str(cell)

    lines = [list(titles), *([text(cell) for cell in row] for row in rows)]
    widths = [max(len(line[i]) for line in lines) for i in range(len(titles))]
    for first, *rest in lines:
        cells = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        print(f"  {first.ljust(widths[0])}  {'  '.join(cells)}".rstrip())


class Progress:
    """On standard error, once the work has taken a second: a live line, or a line now and then."""

    def __init__(self) -> None:
        self._live = sys.stderr.isatty()
        self._due_s = time.monotonic() + _PROGRESS_AFTER_S

    def __call__(self, what: str, done: int, total: int | None) -> None:
        if (now_s := time.monotonic()) >= self._due_s:
            self._due_s = now_s + (0.1 if self._live else 3.0)
            line = f"{what}: {done:,}" + (f" of {total:,}" if total else "")
            # The cursor goes back to the line's start, where the next output overwrites it.
            sys.stderr.write(f"\x1b[K{line}\r" if self._live else f"{line}\n")

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
        if self._live:
            sys.stderr.write("\x1b[K")


def print_summary(summary: dict[str, Any], units: Sequence[str]) -> None:
    traffic, seconds = summary["traffic"], max(summary["seconds"], 1e-9)
    print(f"{summary['network']}: {summary['ticks']} ticks, with the {summary['rule']} rule")
    print(
        f"\nTraffic: {traffic['bits_of_periodic']:.1%} of the bits of periodic sending; "
        f"{summary['measurements_sent']:.1%} of measurements sent; "
        f"bus load {traffic['bus_load']:.2%}"
        + (f", and {traffic['other_load']:.1%} by others" if "other_load" in traffic else "")
    )
    periodic = {"frames": traffic["periodic_frames"], "bits": traffic["periodic_bits"]}
    kinds = traffic["by_kind"] | {"all": traffic, "periodic sending": periodic}
    print_table(
        ["", "frames", "frames/s", "bits/s"],
        (
            [
                kind,
                entry["frames"],
                f"{entry['frames'] / seconds:.1f}",
                round(entry["bits"] / seconds),
            ]
            for kind, entry in kinds.items()
        ),
    )
    print("\nDistance from the centralized observer:")
    _print_distances(summary, dict(zip(summary["bound"], units, strict=True)))
    if "guaranteed" in summary:
        print(
            f"\nBy their status, the guarantee held for {summary['guaranteed']:.1%} of estimates."
        )
    for remark in _remarks(summary):
        print(remark)


def print_demo_summary(summary: dict[str, Any], units: Sequence[str]) -> None:
    """Short enough that the headline is still on a terminal of 24 lines."""
    traffic, bounds = summary["traffic"], summary["bound"]
    print(
        f"{summary['network']} took {traffic['bits_of_periodic']:.1%} of the bits of periodic "
        f"sending, in {summary['seconds']:.4g} s."
    )
    print(f"The guarantee held for {summary['guaranteed']:.1%} of estimates.")
    if summary["interventions"]:
        print("That includes what you did with the keys.")
    if summary["held_s"]:
        print(
            f"The rig held the plant for {summary['held_s']:.3g} s. The model is wrong then, which "
            "costs frames."
        )
    kinds = ", ".join(
        f"{entry['frames']} {kind}" for kind, entry in traffic["by_kind"].items() if entry["frames"]
    )
    frames = (
        f"Every frame is counted: {traffic['frames']} against {traffic['periodic_frames']} "
        f"({kinds}). Bus load {traffic['bus_load']:.2%}, with the {summary['rule']} rule."
    )
    print(f"\n{textwrap.fill(frames, _DEMO_COLUMNS)}")

    def room_used(name: str) -> float:
        return float(summary["max_from_central"][name] / bounds[name]) if bounds[name] else 0.0

    shown = sorted(bounds, key=room_used, reverse=True)[:_DEMO_STATES]
    which = ", nearest to the bound (--json has all)" if len(shown) < len(bounds) else ""
    print(f"\nDistance from the centralized observer{which}:")
    _print_distances(summary, {n: u for n, u in zip(bounds, units, strict=True) if n in shown})
    print()
    if misfits := summary["misfit_sensors"]:
        names = f"Innovations did not fit the model's noise: {', '.join(misfits)}."
        print(textwrap.fill(names, _DEMO_COLUMNS, max_lines=2))
    for remark in _remarks(summary | {"misfit_sensors": {}}):
        for clause in remark.replace("; ", ";\n").splitlines():
            print(textwrap.fill(clause, _DEMO_COLUMNS))


def _print_distances(summary: dict[str, Any], units: dict[str, str]) -> None:
    columns = {"bound": "bound", "max_from_central": "largest", "rms_from_central": "RMS"}
    if "rms_state" in summary:
        columns |= {"max_between_agents": "between agents", "rms_state": "RMS state"}
    print_table(
        ["", *columns.values(), "unit"],
        ([name, *(summary[key][name] for key in columns), unit] for name, unit in units.items()),
    )


def _share(value: float) -> str:
    return f"{value:.1%}" if value >= 0.001 else "under 0.1%"


def _remarks(summary: dict[str, Any]) -> Iterator[str]:
    if reasons := summary.get("reasons"):
        from ebse_can.core.membership import STOPS

        for heading, are_stops in (("Why not", False), ("Control did not run", True)):
            shown = {k: share for k, share in reasons.items() if (k in STOPS) == are_stops}
            if parts := [f"{k.replace('_', ' ')} {_share(share)}" for k, share in shown.items()]:
                yield f"{heading}: {', '.join(parts)}"
        if "window_too_short" in reasons:
            yield ("Frames came after their tick had closed. Raise protocol.window_s.")
    if misfits := summary.get("misfit_sensors"):
        yield misfit_text(misfits)
    if events := summary.get("events"):
        yield ("Events: " + ", ".join(f"{k.replace('_', ' ')} {v}" for k, v in events.items()))
    if late := summary.get("lateness_us"):
        real_time = all(agent.get("real_time") for agent in summary["agents"].values() if agent)
        yield (
            f"Tick lateness, worst agent: median {late['p50']:.0f} µs, p99 {late['p99']:.0f} µs, "
            f"largest {late['max']:.0f} µs; {summary['ticks_missed']} ticks missed"
            + ("" if real_time else " (without real-time priority)")
        )
