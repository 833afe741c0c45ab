"""An agent's sensors and actuators, in the order in which the core wants their values."""

import contextlib
import logging
import math
import time
from collections.abc import Callable, Collection, Mapping
from functools import partial

from ebse_can.daemon.running import RunningMark
from ebse_can.daemon.safe_state import SAFE_PAUSE_S, SAFE_TRIES, secure
from ebse_can.daemon.settings import Settings
from ebse_can.drivers.base import (
    Actuator,
    Context,
    DriverError,
    Options,
    Sensor,
    SensorOptions,
    Source,
    close_quietly,
    describe,
)
from ebse_can.drivers.enabling import Demand, Device, devices_of
from ebse_can.drivers.registry import make_actuator, make_source
from ebse_can.drivers.threaded import ThreadedSource
from ebse_can.errors import InputError, suggest

_log = logging.getLogger(__name__)
_GIVEN = SensorOptions(driver="given")
_GOOD_TICKS, _MOST_TEXTS = 20, 4
_ODD_PART_OF_RANGE = 0.02


def _check_names(settings: Settings, section: str, have: Collection[str], need: list[str]) -> None:
    place, agent = f"{settings.source}: {section}", settings.member.name
    for name in have:
        if name not in need:
            raise InputError(
                f"{place}.{name}: not one of {agent}'s {section}. {suggest(name, need)}"
            )
    for name in need:
        if name not in have:
            raise InputError(
                f"{place}: {agent} has no driver for {name!r}. Add a [{section}.{name}] table to "
                "its agent file, or run with --recording or --plant."
            )


def check_sensors(settings: Settings, given: Collection[str]) -> None:
    """Raise InputError unless there is a driver for each name that needs one, and for no other."""
    names = [channel.name for channel in settings.network.driven_by(settings.member)[0]]
    _check_names(settings, "sensors", {*settings.file.sensors, *given}, names)


def check_actuators(settings: Settings, given: Collection[str]) -> None:
    have = {*settings.file.actuators, *given}
    if settings.network.F is None and have:
        raise InputError(
            f"{settings.source}: actuators: the network has no [controller], so its inputs "
            "are read, not driven. Move them under [sensors], or add a controller."
        )
    names = [channel.name for channel in settings.network.driven_by(settings.member)[1]]
    _check_names(settings, "actuators", have, names)


def _same(sensor: Sensor) -> Sensor:
    return sensor


def _multi_turn(
    settings: Settings, sensors: list[tuple[str, Source, Options]]
) -> dict[str, Callable[[float], float]]:
    """For each sensor that counts whole turns too: what takes them away."""
    channels = {each.name: each for each in settings.network.driven_by(settings.member)[0]}
    names = [name for name, _, options in sensors if getattr(options, "multi_turn", False)]
    for name in names:
        if not channels[name].turn:
            raise InputError(
                f"{settings.source}: sensors.{name}.multi_turn: that output does not wrap. Remove "
                "the key, or set wraps = true in the network file."
            )
    return {name: channels[name].within_range for name in names}


class _Reporter:
    """Logs a device's problem when it begins or changes, and when it has been gone for a while."""

    def __init__(self) -> None:
        self.problems: dict[str, int] = {}  # for how many ticks each has been gone
        self._said: dict[str, set[str]] = {}

    def report(self, name: str, problem: str | None) -> None:
        if problem:
            said = self._said.setdefault(name, set())
            if problem not in said and len(said) < _MOST_TEXTS:
                said.add(problem)
                _log.warning("%s: %s", name, problem)
            self.problems[name] = 0
        elif name in self.problems:
            self.problems[name] += 1
            if self.problems[name] >= _GOOD_TICKS:
                del self.problems[name], self._said[name]
                _log.info("%s works again.", name)


class Sensors:
    """The agent's outputs, and the inputs that it measures."""

    def __init__(self, settings: Settings, context: Context, given: Mapping[str, Sensor]) -> None:
        names = [channel.name for channel in settings.network.driven_by(settings.member)[0]]
        check_sensors(settings, given)
        self._reporter = _Reporter()
        self._all: list[tuple[str, Source, Options]] = []
        try:
            for name in names:
                if name in given:
                    make: Callable[[], Sensor] = partial(_same, given[name])
                    source = ThreadedSource(make, context.max_age_ns(_GIVEN))
                    self._all.append((name, source, _GIVEN))
                else:
                    table = settings.file.sensors[name]
                    self._all.append((name, *make_source(table, context, name, settings.source)))
            self._multi_turn = _multi_turn(settings, self._all)
        except InputError:
            self.close()
            raise
        count = len(settings.member.outputs)
        self._outputs, self._inputs = self._all[:count], self._all[count:]
        self.has_inputs = bool(self._inputs)
        self._period_ns = round(1e9 / settings.network.rate_hz)
        self._every = {name: each for name, each in settings.network.every.items() if each > 1}
        self.threaded = [(name, s) for name, s, _ in self._all if isinstance(s, ThreadedSource)]
        self._before_tick = context.before_tick
        self.prepares = bool(self.threaded or self._before_tick)
        for name, source in self.threaded:
            if name in self._every:
                source.read_once_in(self._every[name] * self._period_ns)

    def prepare(self, tick: int, due_ns: int) -> None:
        """The next sample is of this tick, and due at this time."""
        for name, source in self.threaded:
            source.prepare(due_ns + -tick % self._every.get(name, 1) * self._period_ns)
        for call in self._before_tick:
            call(tick, due_ns)

    def frames_dropped(self) -> dict[str, int]:
        """By sensor: the frames with a wrong checksum or counter."""
        return {name: sum([*s.dropped.values()]) for name, s, _ in self._all if s.dropped}

    def outputs(self, tick: int, now_ns: int) -> list[float]:
        return self._read(self._outputs, tick, now_ns)

    def inputs(self, tick: int, now_ns: int) -> list[float]:
        return self._read(self._inputs, tick, now_ns)

    def _read(
        self, which: list[tuple[str, Source, Options]], tick: int, now_ns: int
    ) -> list[float]:
        values, reporter = [], self._reporter
        for name, source, options in which:
            if self._every and tick % self._every.get(name, 1):
                values.append(math.nan)
                continue
            value = source.sample(tick, now_ns) * options.scale + options.offset
            values.append(self._multi_turn[name](value) if name in self._multi_turn else value)
            if source.problem or reporter.problems:
                reporter.report(name, source.problem)
        return values

    def close(self) -> None:
        for _, source, _ in self._all:
            source.close()


class Actuators:
    def __init__(self, settings: Settings, context: Context, given: Mapping[str, Actuator]) -> None:
        network, member = settings.network, settings.member
        tables = settings.file.actuators
        check_actuators(settings, given)
        channels = network.driven_by(member)[1]
        self._safe = [channel.safe for channel in channels]
        self._odd = {c.name: _ODD_PART_OF_RANGE * (c.high - c.low) * c.resolution for c in channels}
        self._reporter = _Reporter()
        self._all: list[tuple[str, Actuator, Options]] = [
            (c.name, given[c.name], _GIVEN)
            if c.name in given
            else (c.name, *make_actuator(tables[c.name], context, c.name, settings.source))
            for c in channels
        ]
        self._devices = [devices_of(actuator) for _, actuator, _ in self._all]
        self.has_devices = any(self._devices)
        self._mark = RunningMark(network.name, member.name)

    def follow(self, demand: Demand, values: list[float]) -> list[float]:
        """As `write`, but devices are enabled and disabled too. One that does not take commands
        is given its safe value."""
        now_ns, values = time.monotonic_ns(), values.copy()
        problems: dict[str, str] = {}
        for place, devices in enumerate(self._devices):
            for device in devices:
                try:
                    if device.follow(demand, now_ns):
                        continue
                except DriverError as error:
                    problems[self._all[place][0]] = str(error)
                values[place] = self._safe[place]
        return self.write(values, problems)

    def write(self, values: list[float], problems: Mapping[str, str] = {}) -> list[float]:
        """Apply the values. Return what each actuator really did, or NaN if it failed."""
        applied, reporter = [], self._reporter
        for (name, actuator, options), value in zip(self._all, values, strict=True):
            try:
                done = actuator.write(value * options.scale + options.offset)
                if name in problems:
                    raise DriverError(problems[name])
                applied.append(
                    value if done is None else self._as_input(name, options, value, done)
                )
            except Exception as error:  # it may be the user's code
                applied.append(math.nan)
                reporter.report(name, describe(error))
            else:
                if reporter.problems:
                    reporter.report(name, None)
        return applied

    def _as_input(self, name: str, options: Options, asked: float, done: float) -> float:
        """What a `write` returned, in the input's unit."""
        if isinstance(done, bool):  # meant as success or failure, and not as a value
            if not done:
                raise DriverError("write() returned False.")
            return asked
        applied = (done - options.offset) / options.scale
        if abs(applied - asked) > self._odd[name]:
            self._odd[name] = math.inf  # it is logged once
            _log.warning(
                "%s: its driver applied %g in place of %g, and the others are told so. If that is "
                "not meant, check scale, and what write() returns.",
                name,
                applied,
                asked,
            )
        return applied

    def make_safe(self) -> list[float]:
        """As `write`, with the safe values, confirmed, and with a few tries. Not within a tick."""
        for device in (device for devices in self._devices for device in devices):
            with contextlib.suppress(DriverError):
                device.follow(Demand.SAFE, time.monotonic_ns())
        for tries_left in reversed(range(SAFE_TRIES)):
            applied = self.write(self._safe)
            disabled: dict[Device, str | None] = {}
            for place, (name, actuator, _) in enumerate(self._all):
                failed = "it cannot be written." if math.isnan(applied[place]) else None
                if problem := secure(actuator, failed, disabled):
                    applied[place] = math.nan
                    if not failed:  # or it has been logged
                        self._reporter.report(name, problem)
            if not (tries_left and any(map(math.isnan, applied))):
                break
            time.sleep(SAFE_PAUSE_S)
        return applied

    def close(self) -> None:
        for _, actuator, _ in self._all:
            close_quietly(actuator)
        self._mark.close()
