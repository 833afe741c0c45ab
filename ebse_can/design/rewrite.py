"""Writing a tuned network back into its file's text, with comments and layout kept."""

import os
from pathlib import Path
from typing import Any

import tomlkit

from ebse_can.files.tables import toml_text
from ebse_can.network.matrices import references
from ebse_can.network.model import Network


def rewritten(source: Path, tuned: Network, destination: Path) -> str:
    document: Any = tomlkit.parse(toml_text(source))
    file = tuned.file
    for table, agent in zip(document["agents"], file.agents, strict=True):
        groups: Any = [*agent.sensors, *agent.actuators]
        tables = [*table.get("sensors", []), *table.get("actuators", [])]
        for written, group in zip(tables, groups, strict=True):
            if group.threshold is not None and ("threshold" in written or group.threshold):
                _put(written, "threshold", group.threshold)
            elif group.threshold is not None and file.trigger.rule == "paper":
                _put(written, "threshold", 0.0)
    if file.trigger.rule == "budget":
        trigger = document.setdefault("trigger", tomlkit.table())
        _put(trigger, "rule", "budget")
        tolerance = trigger.setdefault("tolerance", tomlkit.inline_table())
        for name, value in file.trigger.tolerance.items():
            _put(tolerance, name, value)
    elif document.get("trigger", {}).get("rule") == "budget":
        document["trigger"]["rule"] = "paper"
        del document["trigger"]["tolerance"]
    if file.reset.period_s is not None:
        _put(document.setdefault("reset", tomlkit.table()), "period_s", file.reset.period_s)
    if source.resolve().parent != destination.resolve().parent:
        for _, table, key in references(document):
            holder, name = (table, key) if isinstance(table[key], str) else (table[key], "file")
            matrix = source.parent / str(holder[name]).replace("\\", "/")
            holder[name] = os.path.relpath(matrix.resolve(), destination.resolve().parent)
    return tomlkit.dumps(document)


def _put(table: Any, key: str, value: object) -> None:
    if table.get(key) != value:
        table[key] = value
