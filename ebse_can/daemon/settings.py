"""The agent file: what differs from one board to the next."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from ebse_can.core.agent import DEFAULT_WAIT_S
from ebse_can.drivers.registry import ON_A_BUS
from ebse_can.errors import InputError
from ebse_can.files.tables import Table, read_toml, validate
from ebse_can.network.build import load_network
from ebse_can.network.model import Member, Network
from ebse_can.network.schema import Format

DEFAULT_PRIORITY = 40
HIGHEST_PRIORITY = 49  # the kernel's interrupt threads run at 50


class AgentFile(Table):
    format: Format = 1
    network: str
    agent: str
    channel: str = "can0"
    interface: str | None = None
    priority: Annotated[int, Field(ge=0, le=HIGHEST_PRIORITY)] = DEFAULT_PRIORITY
    wait_s: Annotated[float, Field(ge=0, le=1e6)] = DEFAULT_WAIT_S
    socket: str | None = None
    setpoint_group: str | None = None
    metrics_port: Annotated[int, Field(ge=1, le=65535)] | None = None
    metrics_address: str = "127.0.0.1"
    sensors: dict[str, dict[str, Any]] = {}
    actuators: dict[str, dict[str, Any]] = {}


@dataclass(frozen=True)
class Settings:
    """An agent file with its network loaded. Relative paths start in `folder`."""

    file: AgentFile
    source: str
    folder: Path
    network: Network
    member: Member

    @property
    def channel(self) -> str:
        name = self.file.channel
        return str(self.folder / name) if "/" in name and not self.file.interface else name


def load_settings(path: Path, overrides: dict[str, Any] | None = None) -> Settings:
    """Read an agent file. A network file serves too, if `overrides` name the agent."""
    raw, overrides = read_toml(path), overrides or {}
    if "model" in raw:
        if "agent" not in overrides:
            names = ", ".join(member.name for member in load_network(path).agents)
            raise InputError(
                f"{path} is a network file. Give an agent file, or say which agent to run with "
                f"--agent: {names}."
            )
        raw = {"network": path.name}
    file = validate(AgentFile, raw | overrides, path)
    network = load_network(path.parent / file.network)
    on_link = {
        section: {name: _on_link(table, file, network) for name, table in tables.items()}
        for section, tables in (("sensors", file.sensors), ("actuators", file.actuators))
    }
    file = file.model_copy(update=on_link)
    return Settings(file, str(path), path.parent.absolute(), network, network.agent(file.agent))


def _on_link(table: dict[str, Any], file: AgentFile, network: Network) -> dict[str, Any]:
    """A CAN device that names no other channel is on the network's link, and has its settings."""
    is_elsewhere = table.get("channel", file.channel) != file.channel
    if str(table.get("driver")) not in ON_A_BUS or is_elsewhere:
        return table
    if not file.interface:
        return {"channel": file.channel} | table
    is_path = "/" in file.channel and "://" not in file.channel
    channel = os.path.abspath(file.channel) if is_path else file.channel
    link = {"interface": file.interface, "bitrate": round(network.file.bus.bitrate)}
    return link | table | {"channel": channel}
