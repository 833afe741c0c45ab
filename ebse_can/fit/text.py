"""A fitted network as a TOML file for people to edit."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from ebse_can.network.schema import NetworkFile

_NOTES = {
    "bus": "The plainest bus that carries the worst tick. Give yours.",
    "model": (
        "The operating points are an equilibrium, and the matrices hold only at this rate_hz.\n"
        "A state with an output's name is that output without its noise. A hidden one has no\n"
        "unit, and had a spread of 1. The ranges leave room around what was recorded: before you\n"
        "add a [controller], narrow each input's range to its actuator's, and give it `safe`."
    ),
    "observer": (
        "x0 is where the recording started. Q and R make its innovations most likely; raise Q\n"
        "to trust the sensors more."
    ),
    "agents": (
        "Make these your boards, and give each the signals that are wired to it. A sensor's\n"
        "threshold starts above its noise, until `ebse-can tune` sets it."
    ),
    "simulation": "About the noise of the recording.",
}


def network_text(file: NetworkFile, heading: Sequence[str]) -> str:
    """`heading` becomes comments, a line each."""
    tables = file.model_dump(exclude_defaults=True)
    tables["bus"] = {"bitrate": file.bus.bitrate} | tables.get("bus", {})
    kalman = tables["observer"].pop("kalman")
    kalman["R"] = [row[i] for i, row in enumerate(kalman["R"])]
    top = {"format": file.format, "name": file.name, "rate_hz": file.rate_hz}
    parts = [_comments(heading) + _entries(top)]
    for key, notes in _NOTES.items():
        if key == "agents":
            body = "\n".join(f"[[agents]]\n{_entries(agent)}" for agent in tables[key])
        else:
            body = f"[{key}]\n{_entries(tables[key])}"
        if key == "observer":
            body += f"\n[observer.kalman]\n{_entries(kalman)}"
        parts.append(_comments(notes.splitlines()) + body)
    return "\n".join(parts)


def _comments(lines: Sequence[str]) -> str:
    return "".join(f"# {''.join(c if c.isprintable() else '?' for c in s)}\n" for s in lines)


def _entries(table: Mapping[str, Any]) -> str:
    lines = []
    for key, value in table.items():
        if isinstance(value, list) and len(value) > 1 and isinstance(value[0], list | dict):
            rows = "".join(f"  {_value(row)},\n" for row in value)
            lines.append(f"{key} = [\n{rows}]\n")
        else:
            lines.append(f"{key} = {_value(value)}\n")
    return "".join(lines)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_value(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    # For printable text, which is all that a network file holds, JSON's strings are TOML's.
    return json.dumps(value, ensure_ascii=False).removesuffix(".0")
