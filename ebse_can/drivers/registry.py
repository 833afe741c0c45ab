"""From a driver's table in an agent file to the driver.

Those that need numpy or the CAN libraries are imported on use, as `ebse-can safe` must not wait.
"""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

from ebse_can.drivers import hwmon, iio, onewire, pwm, textfile
from ebse_can.drivers.base import Actuator, Context, Options, Sensor, SensorOptions, Source
from ebse_can.drivers.custom import installed, load_class
from ebse_can.drivers.threaded import ThreadedSource
from ebse_can.errors import InputError, missing_extra, suggest
from ebse_can.files.tables import validate

T = TypeVar("T")
_Entry: TypeAlias = tuple[type[Options], Callable[[Any, Context, str], T]]
_Table: TypeAlias = dict[str, Any]
_Loader: TypeAlias = Callable[[], _Entry[T]]


class _CustomSensor(SensorOptions):
    options: dict[str, Any] = {}


class _CustomActuator(Options):
    options: dict[str, Any] = {}


class BlockingSensor(NamedTuple):
    """A sensor that needs a thread, before it is opened."""

    open: Callable[[], Sensor]
    max_age_ns: int


def _blocking(
    model: type[Options], make: Callable[[Any, Context], Sensor], least_age_s: float = 0.0
) -> _Entry[BlockingSensor]:
    return model, lambda options, context, _: BlockingSensor(
        partial(make, options, context), context.max_age_ns(options, least_age_s)
    )


def _signal_sensor() -> _Entry[Source]:
    from ebse_can.drivers.signals import SignalSensorOptions, SignalSource

    return SignalSensorOptions, SignalSource


def _signal_actuator() -> _Entry[Actuator]:
    from ebse_can.drivers.signal_actuator import SignalActuator, SignalActuatorOptions

    return SignalActuatorOptions, SignalActuator


def _object_sensor() -> _Entry[Source]:
    with missing_extra("canopen"):
        from ebse_can.drivers.canopen_objects import ObjectSensorOptions, ObjectSource
    return ObjectSensorOptions, ObjectSource


def _object_actuator() -> _Entry[Actuator]:
    with missing_extra("canopen"):
        from ebse_can.drivers.canopen_objects import ObjectActuator, ObjectActuatorOptions
    return ObjectActuatorOptions, ObjectActuator


def _log() -> _Entry[Source]:
    from ebse_can.drivers import playback

    return playback.LogOptions, playback.log_source


def _recording() -> _Entry[Source]:
    from ebse_can.drivers import playback

    return playback.RecordingOptions, playback.table_source


def _plant() -> _Entry[Any]:
    from ebse_can.drivers import plant

    return plant.PlantOptions, plant.PlantPort


_SENSORS: dict[str, _Loader[Source | BlockingSensor]] = {
    "iio": lambda: _blocking(iio.IioSensorOptions, lambda o, _: iio.IioSensor(o)),
    "hwmon": lambda: _blocking(hwmon.HwmonOptions, lambda o, _: hwmon.HwmonSensor(o)),
    "w1": lambda: _blocking(
        onewire.OneWireOptions, lambda o, _: onewire.OneWireSensor(o), onewire.LEAST_MAX_AGE_S
    ),
    "file": lambda: _blocking(
        textfile.FileSensorOptions,
        lambda o, c: textfile.FileSensor(c.path(o.path), o.pattern, o.max_age_s),
    ),
    "can": _signal_sensor,
    "canopen": _object_sensor,
    "log": _log,
    "recording": _recording,
    "plant": _plant,
}
_ACTUATORS: dict[str, _Loader[Actuator]] = {
    "pwm": lambda: (pwm.PwmOptions, lambda o, *_: pwm.Pwm(o)),
    "iio": lambda: (iio.IioDacOptions, lambda o, *_: iio.IioDac(o)),
    "file": lambda: (
        textfile.FileActuatorOptions,
        lambda o, context, _: textfile.FileActuator(context.path(o.path), o.integer),
    ),
    "can": _signal_actuator,
    "canopen": _object_actuator,
    "plant": _plant,
}
BUILT_IN_ACTUATORS = tuple(_ACTUATORS)
ON_A_BUS = {"can": "dbc", "canopen": "eds"}  # drivers of CAN devices, and the key of their file


def find_sensor(
    table: _Table, context: Context, name: str, file: str
) -> tuple[Source | BlockingSensor, Options]:
    custom = _CustomSensor, _custom_sensor
    return _make("sensors", _SENSORS, custom, table, context, name, file)


def make_source(table: _Table, context: Context, name: str, file: str) -> tuple[Source, Options]:
    found, options = find_sensor(table, context, name, file)
    return ThreadedSource(*found) if isinstance(found, BlockingSensor) else found, options


def make_actuator(
    table: _Table, context: Context, name: str, file: str
) -> tuple[Actuator, Options]:
    custom = _CustomActuator, _custom_actuator
    return _make("actuators", _ACTUATORS, custom, table, context, name, file)


def check_table(section: str, table: _Table, name: str, file: str) -> Options:
    """Check a table of "sensors" or "actuators", and open or import nothing of the user's."""
    built_in: Mapping[str, _Loader[Any]] = _SENSORS if section == "sensors" else _ACTUATORS
    driver = _driver(section, built_in, table, name, file)
    custom = _CustomSensor if section == "sensors" else _CustomActuator
    model = built_in[driver]()[0] if driver in built_in else custom
    return validate(model, table, file, f"{section}.{name}")


def _driver(
    section: str, built_in: Collection[str], table: dict[str, Any], name: str, file: str
) -> str:
    place, driver = f"{section}.{name}", table.get("driver")
    if not isinstance(driver, str):
        raise InputError(f"{file}: {place}: no driver is named. Add one: {', '.join(built_in)}.")
    if driver not in built_in and ":" not in driver and driver not in installed(section):
        cure = suggest(driver, [*built_in, *installed(section)])
        raise InputError(
            f'{file}: {place}: unknown driver {driver!r}. {cure} For your own: "module:Class".'
        )
    return driver


def _make(
    section: str,
    built_in: Mapping[str, _Loader[T]],
    custom: _Entry[T],
    table: _Table,
    context: Context,
    name: str,
    file: str,
) -> tuple[T, Options]:
    options = check_table(section, table, name, file)
    _, make = built_in[options.driver]() if options.driver in built_in else custom
    try:
        return make(options, context, name), options
    except InputError as error:
        raise InputError(f"{file}: {section}.{name}: {error}") from None


def _custom_sensor(options: _CustomSensor, context: Context, name: str) -> BlockingSensor:
    make = load_class(options.driver, "sensors", context.folder, options.options)
    return BlockingSensor(make, context.max_age_ns(options))


def _custom_actuator(options: _CustomActuator, context: Context, name: str) -> Actuator:
    make = load_class(options.driver, "actuators", context.folder, options.options)
    try:
        actuator: Actuator = make()
    except Exception as error:  # it is the user's code
        raise InputError(
            f"{options.driver} failed to start: {error!r}. Check the device."
        ) from None
    return actuator
