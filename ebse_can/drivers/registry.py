"""From a driver's table in an agent file to the driver."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

from ebse_can.drivers import hwmon, iio, onewire, plant, playback, pwm, signals, textfile
from ebse_can.drivers.base import Actuator, Context, Options, Sensor, SensorOptions, Source
from ebse_can.drivers.custom import installed, load_class
from ebse_can.drivers.threaded import ThreadedSource
from ebse_can.errors import InputError, suggest
from ebse_can.files.tables import validate

T = TypeVar("T")
_Entry: TypeAlias = tuple[type[Options], Callable[[Any, Context, str], T]]


class _CustomSensor(SensorOptions):
    options: dict[str, Any] = {}


class _CustomActuator(Options):
    options: dict[str, Any] = {}


def _threaded(
    make: Callable[[Any, Context], Sensor], least_age_s: float = 0.0
) -> Callable[[Any, Context, str], Source]:
    return lambda options, context, _: ThreadedSource(
        lambda: make(options, context), context.max_age_ns(options, least_age_s)
    )


_SENSORS: dict[str, _Entry[Source]] = {
    "iio": (iio.IioSensorOptions, _threaded(lambda o, _: iio.IioSensor(o))),
    "hwmon": (hwmon.HwmonOptions, _threaded(lambda o, _: hwmon.HwmonSensor(o))),
    "w1": (
        onewire.OneWireOptions,
        _threaded(lambda o, _: onewire.OneWireSensor(o), onewire.LEAST_MAX_AGE_S),
    ),
    "file": (
        textfile.FileSensorOptions,
        _threaded(lambda o, context: textfile.FileSensor(context.path(o.path), o.pattern)),
    ),
    "can": (signals.SignalSensorOptions, lambda o, context, _: signals.SignalSource(o, context)),
    "log": (playback.LogOptions, playback.log_source),
    "recording": (playback.RecordingOptions, playback.table_source),
    "plant": (plant.PlantOptions, plant.PlantPort),
}
_ACTUATORS: dict[str, _Entry[Actuator]] = {
    "pwm": (pwm.PwmOptions, lambda o, *_: pwm.Pwm(o)),
    "iio": (iio.IioDacOptions, lambda o, *_: iio.IioDac(o)),
    "file": (
        textfile.FileActuatorOptions,
        lambda o, context, _: textfile.FileActuator(context.path(o.path), o.integer),
    ),
    "can": (signals.SignalActuatorOptions, lambda o, c, _: signals.SignalActuator(o, c)),
    "plant": (plant.PlantOptions, plant.PlantPort),
}


def make_source(
    table: dict[str, Any], context: Context, name: str, file: str
) -> tuple[Source, Options]:
    custom = _CustomSensor, _custom_source
    return _make("sensors", _SENSORS, custom, table, context, name, file)


def make_actuator(
    table: dict[str, Any], context: Context, name: str, file: str
) -> tuple[Actuator, Options]:
    custom = _CustomActuator, _custom_actuator
    return _make("actuators", _ACTUATORS, custom, table, context, name, file)


def _make(
    section: str,
    built_in: dict[str, _Entry[T]],
    custom: _Entry[T],
    table: dict[str, Any],
    context: Context,
    name: str,
    file: str,
) -> tuple[T, Options]:
    place, driver = f"{section}.{name}", table.get("driver")
    if not isinstance(driver, str):
        raise InputError(f"{file}: {place}: no driver is named. Add one: {', '.join(built_in)}.")
    if driver not in built_in and ":" not in driver and driver not in installed(section):
        cure = suggest(driver, [*built_in, *installed(section)])
        raise InputError(
            f'{file}: {place}: unknown driver {driver!r}. {cure} For your own: "module:Class".'
        )
    model, make = built_in.get(driver, custom)
    options = validate(model, table, file, place)
    try:
        return make(options, context, name), options
    except InputError as error:
        raise InputError(f"{file}: {place}: {error}") from None


def _custom_source(options: _CustomSensor, context: Context, name: str) -> Source:
    make = load_class(options.driver, "sensors", context.folder, options.options)
    return ThreadedSource(make, context.max_age_ns(options))


def _custom_actuator(options: _CustomActuator, context: Context, name: str) -> Actuator:
    make = load_class(options.driver, "actuators", context.folder, options.options)
    try:
        actuator: Actuator = make()
    except Exception as error:  # it is the user's code
        raise InputError(
            f"{options.driver} failed to start: {error!r}. Check the device."
        ) from None
    return actuator
