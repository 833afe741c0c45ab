"""The CAN interface and its bus. It only listens, and it opens no adapter."""

import contextlib
import importlib.util
import json
import os
import shutil
import subprocess
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ebse_can.bus.channels import SOCKETCAN, Channel, LinkError
from ebse_can.bus.links import UP, open_link
from ebse_can.bus.tap import Tap
from ebse_can.core.protocol import Protocol
from ebse_can.daemon.settings import Settings
from ebse_can.doctor.findings import Finding, Verdict, duration
from ebse_can.doctor.wakeups import measure_wake_ups
from ebse_can.network.schema import BusTable
from ebse_can.wire.frame import Frame, frame_bits

_NET = Path("/sys/class/net")
_LISTEN_S = 1.2  # longer than the usual time between heartbeats
_BITRATE_TOLERANCE = 0.005
_ONE_FRAME_AT_A_TIME = ("mcp251x", "hi3110")  # drivers that send from an ordinary work queue
_SERIAL = ("slcan", "serial", "seeedstudio", "robotell")
_INSTALL_SERIAL = "In the project's folder, run: pip install '.[slcan]'"
_USB_FRAME_NS = 1_000_000  # a full-speed device is served about once a millisecond


@dataclass
class Interface:
    """`send_ns` is what it adds to each frame. `hears_agent`: our agent's frames are on the bus."""

    findings: list[Finding] = field(default_factory=list)
    send_ns: int = 0
    hears_agent: bool = False


def examine_interface(settings: Settings, protocol: Protocol) -> Interface:
    channel, bus = Channel(settings.channel, settings.file.interface), settings.network.file.bus
    channel.check_name()
    if channel.is_adapter:
        return Interface([_judge_adapter(channel)], _USB_FRAME_NS)
    try:
        with contextlib.closing(open_link(channel.name, channel.kind, bus, protocol.ids)) as link:
            state = link.state
    except LinkError as error:
        return Interface([Finding("link", Verdict.FAILED, "it cannot be opened", str(error))])
    if state != UP:
        cure = "Install systemd/80-can0.network, and read `journalctl -u systemd-networkd`."
        return Interface([Finding("link", Verdict.FAILED, f"{channel.name} is {state}", cure)])
    found = Interface()
    if channel.kind == SOCKETCAN:
        found.findings += judge_link(channel.name, _link_details(channel.name), bus)
        driver = Path(os.path.realpath(_NET / channel.name / "device/driver")).name
        if driver in _ONE_FRAME_AT_A_TIME:
            found.send_ns = measure_wake_ups(protocol.schedule.period_ns, 0).p99_ns
            found.findings.append(_judge_controller(driver, found.send_ns))
    else:
        found.findings.append(Finding("link", Verdict.OK, f"{channel.name} is a local bus"))
    frames = _listen(channel)
    found.findings.append(judge_traffic(frames, _LISTEN_S, protocol))
    senders = {
        m.sender for f in frames if _is_ours(f, protocol) and (m := protocol.by_id.get(f.id))
    }
    found.hears_agent = settings.member.rank in senders
    return found


def _judge_adapter(channel: Channel) -> Finding:
    port = channel.name.partition("@")[0]
    if channel.kind in _SERIAL:
        if not importlib.util.find_spec("serial"):
            return Finding("link", Verdict.FAILED, "pyserial is missing", _INSTALL_SERIAL)
        if "://" not in port and not os.access(port, os.R_OK | os.W_OK):
            cure = "Plug the adapter in, and give the daemon's user its group, such as dialout."
            return Finding("link", Verdict.FAILED, f"{port} is missing or forbidden", cure)
    text = (
        f"{channel.kind} was not opened, as that could disturb its bus or a daemon. It is taken to "
        f"add {duration(_USB_FRAME_NS)} to each frame, and cannot tell whether one was acknowledged"
    )
    cure = "Prefer the kernel's driver for the adapter, which makes it a SocketCAN link."
    return Finding("link", Verdict.WARNING, text, cure)


def _judge_controller(driver: str, send_ns: int) -> Finding:
    text = (
        f"{driver} sends one frame at a time, each after a wait for the CPU at ordinary priority, "
        f"which is now {duration(send_ns)} (p99)"
    )
    cure = "Repeat this with the board as busy as it will be, and run heavy jobs under `chrt -i 0`."
    return Finding("controller", Verdict.WARNING, text, cure, {"send_us": send_ns / 1e3})


def _link_details(name: str) -> dict[str, Any] | None:
    """What `ip` says under linkinfo."""
    ip = shutil.which("ip") or shutil.which("ip", path="/usr/sbin:/sbin")
    with contextlib.suppress(OSError, subprocess.SubprocessError, ValueError, LookupError):
        command = [ip or "ip", "-details", "-json", "link", "show", "dev", name]
        return dict(json.loads(subprocess.check_output(command, timeout=10))[0]["linkinfo"])
    return None


def judge_link(name: str, details: dict[str, Any] | None, bus: BusTable) -> list[Finding]:
    if details is None:
        text = f"{name} is up, but `ip` did not tell its settings"
        return [Finding("link", Verdict.SKIPPED, text, "Install iproute2.")]
    data, findings = details.get("info_data", {}), []

    def note(verdict: Verdict, text: str, cure: str) -> None:
        findings.append(Finding("link", verdict, f"{name} {text}", cure))

    rates = [("bittiming", "BitRate", bus.bitrate)]
    if bus.data_bitrate:
        rates.append(("data_bittiming", "DataBitRate", bus.data_bitrate))
    for key, setting, wanted in rates:
        rate = data.get(key, {}).get("bitrate") or data.get(f"{key}_bitrate")
        if rate and abs(rate / wanted - 1) > _BITRATE_TOLERANCE:
            cure = f"Set {setting}={wanted:.0f} in its .network file, or correct the network file."
            note(Verdict.FAILED, f"runs at {rate} bit/s, and the network at {wanted:.0f}", cure)
    for mode in sorted({"LISTEN-ONLY", "LOOPBACK"} & set(data.get("ctrlmode", ()))):
        note(Verdict.FAILED, f"is in {mode} mode", "Take that out of the link's settings.")
    if (state := data.get("state", "ERROR-ACTIVE")) != "ERROR-ACTIVE":
        cure = "Check the wiring, the termination, the bit rates, and that another node is on."
        note(Verdict.FAILED if state == "BUS-OFF" else Verdict.WARNING, f"is {state}", cure)
    if data.get("restart_ms") == 0:
        cure = "Set RestartSec=100ms in its .network file, if the adapter can restart."
        note(Verdict.WARNING, "would stay bus-off for good", cure)
    return findings or [Finding("link", Verdict.OK, f"{name} is up, and set as the network needs")]


def _listen(channel: Channel) -> list[Frame]:
    frames, end_s = [], time.monotonic() + _LISTEN_S
    with Tap(channel) as tap:
        while (left_s := end_s - time.monotonic()) > 0:
            frames += tap.poll(left_s)
    return frames


def _is_ours(frame: Frame, protocol: Protocol) -> bool:
    same_format = frame.extended == protocol.network.file.bus.extended_ids
    return same_format and not frame.error and frame.id in protocol.ids


def judge_traffic(frames: list[Frame], seconds: float, protocol: Protocol) -> Finding:
    bus = protocol.network.file.bus
    ours = [frame for frame in frames if _is_ours(frame, protocol)]
    others = [frame for frame in frames if not frame.error and not _is_ours(frame, protocol)]
    errors = len(frames) - len(ours) - len(others)
    bits = (frame_bits(len(frame.data), frame.extended, frame.fd) for frame in others)
    load = sum(a / bus.bitrate + b / (bus.data_bitrate or bus.bitrate) for a, b in bits) / seconds
    text = f"{len(ours)} frames of this network in {seconds:g} s; others fill {load:.1%} of the bus"
    figures = {"frames": len(ours), "other_load": load, "error_frames": errors}
    strays = [
        frame.id
        for frame in ours
        if frame.id not in protocol.by_id or len(frame.data) != protocol.by_id[frame.id].length
    ]
    if strays:
        text = f"a frame that is not this network's has its ID {strays[0]:#x}"
        cure = "Give all boards the same network file, or move bus.first_id to a free block."
        return Finding("bus", Verdict.FAILED, text, cure, figures)
    if errors:
        cure = "Check the wiring, the termination and the bit rates."
        return Finding("bus", Verdict.WARNING, f"{text}; {errors} error frames", cure, figures)
    if others and load + protocol.schedule.worst_case_load > 1:
        cure = "Raise the bit rate, or give the network a bus of its own."
        return Finding("bus", Verdict.WARNING, f"{text}, so a busy tick may not fit", cure, figures)
    return Finding("bus", Verdict.OK, text, None, figures)
