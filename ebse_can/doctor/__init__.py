"""Whether a board, its interface and its drivers can hold a network's tick.

It sends no frame, writes only safe values, and touches no device of an agent that is running.
"""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from ebse_can.core.protocol import Protocol
from ebse_can.daemon.devices import check_actuators, check_sensors
from ebse_can.daemon.running import is_running
from ebse_can.daemon.safe_state import safe_values
from ebse_can.daemon.settings import Settings
from ebse_can.doctor.budget import (
    Measured,
    judge_close,
    judge_faults,
    judge_window,
    judge_work,
)
from ebse_can.doctor.can_devices import examine_can_devices
from ebse_can.doctor.findings import Finding, Verdict, duration
from ebse_can.doctor.hardware import examine_actuator, examine_sensors
from ebse_can.doctor.interface import examine_interface
from ebse_can.doctor.rehearsal import measure_tick_cost
from ebse_can.doctor.wakeups import judge_wake_ups, measure_wake_ups, slow_governor
from ebse_can.drivers.base import Context

__all__ = ["Finding", "Verdict", "examine"]

_PROBE_PRIORITY = 1  # above all ordinary work, and below any daemon


def examine(settings: Settings, touch_devices: bool = True) -> Iterator[Finding]:
    """The findings as they are made. Raises InputError for what is wrong in a file."""
    check_sensors(settings, ())
    check_actuators(settings, ())
    network, member, protocol = settings.network, settings.member, Protocol(settings.network)
    schedule = protocol.schedule
    if misfit := protocol.misfit():
        yield Finding("network", Verdict.FAILED, "its frames do not fit in a tick", misfit)
        return
    text = f"a tick of {duration(schedule.period_ns)}, and its frames fit"
    yield Finding("network", Verdict.OK, text, None, {"period_us": schedule.period_ns / 1e3})

    interface = examine_interface(settings, protocol)
    yield from interface.findings
    # Before the devices, whose threads would be in the way if one of them hung.
    wake_ups = measure_wake_ups(schedule.period_ns, min(settings.file.priority, _PROBE_PRIORITY))
    yield judge_wake_ups(wake_ups, settings.file.priority)
    cost = measure_tick_cost(protocol, member)

    def leave_alone() -> str | None:
        """Asked anew for each actuator, as systemd may have restarted the daemon since."""
        if interface.hears_agent or is_running(network.name, member.name, Path(settings.source)):
            return f"{member.name} is running; stop it to have its devices tried"
        return None if touch_devices else "devices were not to be touched"

    write_ns = 0
    with closing(Context(network, settings.folder)) as context:
        yield from examine_sensors(settings, context, leave_alone())
        for safe in safe_values(settings):
            finding, took_ns = examine_actuator(safe, context, settings.source, leave_alone())
            write_ns += took_ns
            yield finding
    yield from examine_can_devices(settings, protocol)
    measured = Measured(wake_ups, cost, interface.send_ns, write_ns, slow_governor())
    for judge in (judge_work, judge_faults, judge_window, judge_close):
        yield judge(measured, schedule)
