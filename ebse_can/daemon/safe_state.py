"""Writing the safe values from outside the daemon. No actuator's failure holds up another."""

import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Any, NamedTuple

from ebse_can.drivers.base import (
    Actuator,
    Context,
    DriverError,
    Options,
    close_quietly,
    describe,
    unconfirmed,
)
from ebse_can.drivers.enabling import Device, devices_of
from ebse_can.drivers.registry import BUILT_IN_ACTUATORS, make_actuator
from ebse_can.errors import EbseError

if TYPE_CHECKING:
    from ebse_can.daemon.settings import Settings

SAFE_TRIES, SAFE_PAUSE_S = 10, 0.03  # udev needs a moment after a PWM channel is exported


class SafeValue(NamedTuple):
    """An input's name, its actuator's table in the agent file, and its safe value."""

    name: str
    table: dict[str, Any]
    value: float


def safe_values(settings: "Settings") -> list[SafeValue]:
    tables, channels = settings.file.actuators, settings.network.driven_by(settings.member)[1]
    return [SafeValue(c.name, dict(tables.get(c.name, {})), c.safe) for c in channels]


def write_safe_value(actuator: Actuator, options: Options, value: float) -> str | None:
    """Return what went wrong, if anything."""
    try:
        done: object = actuator.write(value * options.scale + options.offset)
    except (Exception, SystemExit) as error:  # it may be the user's code
        return describe(error)
    return "write() returned False." if done is False else None


def write_safe_values(values: Sequence[SafeValue], context: Context, source: str) -> list[str]:
    """Return a line for each actuator that could not be made safe."""
    unopened: list[str] = []
    problems: dict[str, str | None] = {}
    opened: list[tuple[SafeValue, Actuator, Options]] = []
    with closing(context), ExitStack() as stack:
        for group in _in_order(values):
            first = len(opened)
            for each in group:
                try:
                    opened.append((each, *make_actuator(each.table, context, each.name, source)))
                    stack.callback(close_quietly, opened[-1][1])
                except EbseError as error:
                    unopened.append(str(error))
                except (Exception, SystemExit) as error:  # it may be the user's code
                    problems[each.name] = describe(error)
            problems |= _write_and_confirm(opened[first:])
        for _ in range(SAFE_TRIES - 1):
            if not (failed := [entry for entry in opened if problems[entry[0].name]]):
                break
            time.sleep(SAFE_PAUSE_S)
            problems |= _write_and_confirm(failed)
    return unopened + [f"{source}: actuators.{n}: {text}" for n, text in problems.items() if text]


def _write_and_confirm(opened: list[tuple[SafeValue, Actuator, Options]]) -> dict[str, str | None]:
    written = [
        write_safe_value(actuator, options, each.value) for each, actuator, options in opened
    ]
    disabled: dict[Device, str | None] = {}
    return {
        each.name: secure(actuator, problem, disabled)
        for (each, actuator, _), problem in zip(opened, written, strict=True)
    }


def secure(
    actuator: Actuator, problem: str | None, disabled: dict[Device, str | None]
) -> str | None:
    """After the write of a safe value, with its `problem`: wait for it, and disable the devices,
    even if that failed. `disabled` keeps the outcome for each device that is done."""
    problem = problem or unconfirmed(actuator)
    for device in devices_of(actuator):
        if device not in disabled:
            try:
                device.disable_and_wait()
                disabled[device] = None
            except DriverError as error:
                disabled[device] = str(error)
        problem = problem or disabled[device]
    return problem


def _in_order(values: Sequence[SafeValue]) -> list[list[SafeValue]]:
    """By driver, as signals of one CAN message must all be set before it is sent.

    The quickest to load come first, and the user's own, which might hang, last.
    """
    groups: dict[str, list[SafeValue]] = {driver: [] for driver in BUILT_IN_ACTUATORS}
    for each in values:
        groups.setdefault(str(each.table.get("driver")), []).append(each)
    return list(groups.values())
