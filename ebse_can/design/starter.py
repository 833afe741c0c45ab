"""The files that `ebse-can init` writes."""

import json
import os
import re
from pathlib import Path

from ebse_can.errors import InputError
from ebse_can.files.output import cannot_write, replacing
from ebse_can.files.tables import MAX_TOML_BYTES, read_toml
from ebse_can.files.text import read_text
from ebse_can.network.build import load_network
from ebse_can.network.matrices import references
from ebse_can.network.model import Member, Network
from ebse_can.wire.dbc import identifiers

_SENSOR_CHOICES = """\
# For a real sensor, put one of these in place of the two lines below.
#   driver = "w1",    device = "28-0316a2795bff"
#   driver = "hwmon", device = "tmp102",  channel = "temp1"
#   driver = "iio",   device = "ads1015", channel = "voltage0"
#   driver = "file",  path = "/sys/class/thermal/thermal_zone0/temp", scale = 0.001
# Write one key on each line. Any driver takes scale and offset. For a file that another program
# writes, set max_age_s, so that it fails when that program stops."""
_ACTUATOR_CHOICES = """\
# For a real actuator, put one of these in place of the two lines below.
#   driver = "pwm", device = "pwmchip0", channel = 0, frequency_hz = 100, scale = 0.01
#   driver = "iio", device = "mcp4725",  channel = "voltage0", bits = 12"""


def write_starter(folder: Path, source: Path, channel: str) -> list[Path]:
    """A network file that is in the folder already, or names other files, is not copied."""
    network, texts = load_network(source), {}
    name = os.path.relpath(source, folder)
    if source.parent.resolve() != folder.resolve() and not any(references(read_toml(source))):
        name = "network.toml"
        texts[folder / name] = read_text(source, MAX_TOML_BYTES)
    stems = identifiers(["network", *(agent.name for agent in network.agents)])[1:]
    for agent, stem in zip(network.agents, stems, strict=True):
        usable = re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]*", agent.name) and agent.name != "network"
        path = folder / f"{agent.name if usable else stem}.toml"
        texts[path] = _agent_file(network, agent, name, channel)
    for path in texts:
        if path.exists():
            raise InputError(f"{path} exists already. Choose another folder, or move it away.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(folder, error) from None
    for path, text in texts.items():
        with replacing(path) as stream:
            stream.write(text)
    return list(texts)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _agent_file(network: Network, agent: Member, network_name: str, channel: str) -> str:
    plant = f"/dev/shm/ebse-can-{network.fingerprint:06x}.plant"
    parts = [
        "# What is particular to this board. docs/files.md lists every key.\n"
        "# Give this file to `ebse-can doctor` to see whether the board can hold the tick.\n"
        f"format = 1\nnetwork = {_quoted(network_name)}\nagent = {_quoted(agent.name)}\n"
        f"channel = {_quoted(os.path.abspath(channel) if '/' in channel else channel)}\n"
        "# metrics_port = 9464\n"
    ]
    sensors, actuators = network.driven_by(agent)
    for section, channels, choices in (
        ("sensors", sensors, _SENSOR_CHOICES),
        ("actuators", actuators, _ACTUATOR_CHOICES),
    ):
        for number, each in enumerate(channels):
            key = each.name if re.fullmatch(r"[A-Za-z0-9_-]+", each.name) else _quoted(each.name)
            unit = f"  # in {each.unit}" if each.unit else ""
            hint = f"{choices}\n" if number == 0 else ""
            parts.append(f'[{section}.{key}]{unit}\n{hint}driver = "plant"\npath = "{plant}"\n')
    return "\n".join(parts)
