"""An agent's sensors and actuators. No actuator is given anything but its safe value."""

import math
import os
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ebse_can.bus.channels import Channel
from ebse_can.daemon.safe_state import SAFE_PAUSE_S, SAFE_TRIES, SafeValue, write_safe_value
from ebse_can.daemon.settings import Settings
from ebse_can.doctor.findings import Finding, Verdict, duration, quantile
from ebse_can.drivers.base import Context, DriverError, Source, close_quietly, describe
from ebse_can.drivers.registry import (
    ON_A_BUS,
    BlockingSensor,
    check_table,
    find_sensor,
    make_actuator,
)
from ebse_can.errors import EbseError

_PATIENCE_S = 2.5  # a 1-Wire thermometer takes most of a second
_CALLS, _CALLING_S, _PAUSE_S = 10, 0.5, 0.01


@dataclass
class _Trial:
    """Calls to one device, in a thread, as they may never return."""

    took_ns: list[int] = field(default_factory=list)
    problem: str | None = None
    value: float = math.nan
    ended: threading.Event = field(default_factory=threading.Event)

    def start(self, work: Callable[["_Trial", ExitStack], None]) -> "_Trial":
        def run() -> None:
            try:
                with ExitStack() as stack:
                    work(self, stack)
            except (Exception, SystemExit) as error:  # it may be the user's code
                self.problem = str(error) if isinstance(error, EbseError) else describe(error)
            self.ended.set()

        threading.Thread(target=run, daemon=True).start()
        return self

    def repeat(self, call: Callable[[], None]) -> None:
        end_s = time.monotonic() + _CALLING_S
        while len(self.took_ns) < _CALLS and time.monotonic() < end_s:
            began_ns = time.monotonic_ns()
            call()
            self.took_ns.append(time.monotonic_ns() - began_ns)
            time.sleep(_PAUSE_S)

    def failure(self, check: str, end_s: float) -> Finding | None:
        if not self.ended.wait(end_s - time.monotonic()) and not self.took_ns:
            self.problem = f"no answer in {_PATIENCE_S:g} s"
        if self.problem is None:
            return None
        return Finding(check, Verdict.FAILED, self.problem, "Check the device, and its table.")

    @property
    def slow_ns(self) -> int:
        """Slower than most, without the one call that another program may have held up."""
        return quantile(self.took_ns, 0.85)


def _read(sensor: BlockingSensor, trial: _Trial, stack: ExitStack) -> None:
    stack.callback(close_quietly, device := sensor.open())

    def read() -> None:
        trial.value = float(device.read())
        if not math.isfinite(trial.value):
            raise DriverError(f"it read {trial.value}")

    trial.repeat(read)


def _await_value(source: Source, trial: _Trial, stack: ExitStack) -> None:
    stack.callback(source.close)
    end_s = time.monotonic() + _PATIENCE_S / 2
    while math.isnan(value := source.sample(0, time.monotonic_ns())):
        if time.monotonic() > end_s:
            raise DriverError(source.problem or "it gives no value")
        time.sleep(_PAUSE_S)
    trial.value = value


def _untouchable(table: dict[str, Any]) -> str | None:
    if table["driver"] == "plant":  # to sample it is to step it
        return "it is simulated"
    if table["driver"] == "canopen" or (table["driver"] == "can" and table.get("remote")):
        return "it has to be asked, and nothing is sent on a bus"
    if table["driver"] == "can" and Channel(table["channel"], table.get("interface")).is_adapter:
        return "opening its adapter could disturb its bus"
    return None


def examine_sensors(settings: Settings, context: Context, leave_alone: str | None) -> list[Finding]:
    """All at once, as the daemon reads them. `leave_alone` is a reason to check only the tables."""
    findings, started = [], []
    for name, table in settings.file.sensors.items():
        check = f"sensor {name}"
        check_table("sensors", table, name, settings.source)
        if reason := leave_alone or _untouchable(table):
            findings.append(Finding(check, Verdict.SKIPPED, reason))
            continue
        found, options = find_sensor(table, context, name, settings.source)
        work = partial(_await_value, found) if isinstance(found, Source) else partial(_read, found)
        started.append((name, found, options, _Trial().start(work)))
    end_s, period_ns = time.monotonic() + _PATIENCE_S, 1e9 / settings.network.rate_hz
    channels = {each.name: each for each in settings.network.driven_by(settings.member)[0]}
    for name, found, options, trial in started:
        check, channel = f"sensor {name}", channels[name]
        if failure := trial.failure(check, end_s):
            findings.append(failure)
            continue
        value = trial.value * options.scale + options.offset
        value = channel.within_range(value) if getattr(options, "multi_turn", False) else value
        verdict, text, cure = Verdict.OK, f"reads {value:g} {channel.unit}".rstrip(), None
        figures = {"value": value}
        if isinstance(found, BlockingSensor):
            text, figures["read_us"] = f"{text} in {duration(trial.slow_ns)}", trial.slow_ns / 1e3
            if trial.slow_ns > found.max_age_ns:
                verdict, text = Verdict.FAILED, f"{text}, so its readings go stale"
                cure = f"Set its max_age_s = {2 * trial.slow_ns / 1e9:.2g}, or use a faster sensor."
            elif trial.slow_ns > period_ns:
                verdict, text = Verdict.WARNING, f"{text}, so a reading serves for several ticks"
                cure = "That will do if the plant is slow. If not, use a faster sensor."
        if not channel.in_range(value):
            verdict, text = Verdict.FAILED, f"{text}, which is outside its range"
            cure = "Correct its scale and offset, or its range in the network file."
        findings.append(Finding(check, verdict, text, cure, figures))
    return findings


def _write(safe: SafeValue, context: Context, source: str, trial: _Trial, stack: ExitStack) -> None:
    actuator, options = make_actuator(safe.table, context, safe.name, source)
    stack.callback(close_quietly, actuator)

    def write() -> None:
        if problem := write_safe_value(actuator, options, safe.value):
            raise DriverError(problem)

    for _ in range(SAFE_TRIES):  # the first write sets the device up, which no tick has to do
        if not write_safe_value(actuator, options, safe.value):
            break
        time.sleep(SAFE_PAUSE_S)
    trial.repeat(write)


def _judge_unwritten(safe: SafeValue, context: Context) -> Finding | None:
    """The finding for an actuator that even a safe value must not be written to."""
    check, driver = f"actuator {safe.name}", safe.table["driver"]
    if driver == "plant":
        return Finding(check, Verdict.SKIPPED, "it is simulated")
    if driver in ON_A_BUS:
        return Finding(check, Verdict.SKIPPED, "nothing is sent on a bus")
    if driver == "file" and not (path := context.path(safe.table["path"])).exists():
        if os.access(path.parent, os.W_OK):  # made by us, it might not be the daemon's to write
            return Finding(check, Verdict.SKIPPED, f"{path} is left for the daemon to create")
        return Finding(check, Verdict.FAILED, f"{path} cannot be created", "Correct the path.")
    return None


def examine_actuator(
    safe: SafeValue, context: Context, source: str, leave_alone: str | None
) -> tuple[Finding, int]:
    """Return the finding, and how long a write takes in nanoseconds."""
    check = f"actuator {safe.name}"
    check_table("actuators", safe.table, safe.name, source)
    if leave_alone:
        return Finding(check, Verdict.SKIPPED, leave_alone), 0
    if finding := _judge_unwritten(safe, context):
        return finding, 0
    trial = _Trial().start(partial(_write, safe, context, source))
    if failure := trial.failure(check, time.monotonic() + _PATIENCE_S):
        return failure, 0
    text = f"takes its safe value, {safe.value:g}, in {duration(trial.slow_ns)}"
    return Finding(check, Verdict.OK, text, None, {"write_us": trial.slow_ns / 1e3}), trial.slow_ns
