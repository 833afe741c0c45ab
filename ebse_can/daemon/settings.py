"""The agent file: what differs from one board to the next."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any

from ebse_can.core.agent import DEFAULT_WAIT_S
from ebse_can.core.estimation import state_bounds
from ebse_can.core.protocol import Protocol
from ebse_can.drivers.base import Options
from ebse_can.drivers.registry import check_table
from ebse_can.errors import InputError
from ebse_can.files.frozen import FrozenTable, Limits
from ebse_can.network.model import Member, Network
from ebse_can.network.schema import Format

DEFAULT_PRIORITY = 40
HIGHEST_PRIORITY = 49  # the kernel's interrupt threads run at 50


class AgentFile(FrozenTable):
    format: Format = 1
    network: str
    agent: str
    channel: str = "can0"
    interface: str | None = None
    priority: Annotated[int, Limits(ge=0, le=HIGHEST_PRIORITY)] = DEFAULT_PRIORITY
    wait_s: Annotated[float, Limits(ge=0, le=1e6)] = DEFAULT_WAIT_S
    socket: str | None = None
    setpoint_group: str | None = None
    metrics_port: Annotated[int, Limits(ge=1, le=65535)] | None = None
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
    checked: Mapping[tuple[str, str], Options] = field(default_factory=dict)  # by section and name
    bound: Mapping[str, float | None] | None = None  # `prepared` gives this, and `checked`

    def table(self, section: str, name: str) -> Options | dict[str, Any]:
        """A driver's table: as checked, or else as written."""
        tables = self.file.sensors if section == "sensors" else self.file.actuators
        return self.checked.get((section, name), tables[name])

    @property
    def channel(self) -> str:
        name = self.file.channel
        return str(self.folder / name) if "/" in name and not self.file.interface else name


def load_settings(path: Path, overrides: dict[str, Any] | None = None) -> Settings:
    """Read an agent file. A network file serves too, if `overrides` name the agent."""
    # These load pydantic, which a daemon that is handed its settings does without.
    from ebse_can.files.tables import read_toml, validate  # noqa: PLC0415
    from ebse_can.network.build import load_network  # noqa: PLC0415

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
    return Settings(file, str(path), path.parent.absolute(), network, network.agent(file.agent))


def prepared(settings: Settings) -> Settings:
    """Do now what a daemon would need pydantic, scipy or large arrays for.

    A bad table is left for the daemon to report, once it has made safe what it can.
    """
    from ebse_can.network.plant import plant_dynamics  # noqa: PLC0415 (only a simulation needs it)

    file, checked = settings.file, {}
    for section, tables in (("sensors", file.sensors), ("actuators", file.actuators)):
        for name, table in tables.items():
            with contextlib.suppress(InputError):
                checked[section, name] = check_table(section, table, name, settings.source)
    if any(options.driver == "plant" for options in checked.values()):
        plant_dynamics(settings.network, Protocol(settings.network).schedule.window_ns / 1e9)
    return replace(settings, checked=checked, bound=state_bounds(settings.network))
