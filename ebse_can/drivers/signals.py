"""A signal of another DBC on a live CAN bus, as a sensor or as an actuator."""

import math
import threading
import time
from typing import Annotated

import can
from cantools.database.can import Message, Signal
from pydantic import Field

from ebse_can.bus.channels import Channel, LinkError
from ebse_can.bus.tap import Tap
from ebse_can.databases import Catalog, Measurement, j1939, load_database
from ebse_can.databases.measurement import Sample
from ebse_can.databases.validity import OUT_OF_RANGE
from ebse_can.drivers.base import Context, DriverError, Options, SensorOptions, Source
from ebse_can.drivers.can_ports import open_port
from ebse_can.errors import InputError, suggest

_LEAST_MAX_AGE_S = 0.25
_POLL_S = 0.2
_RIVAL_NS = 10 * 10**9  # a J1939 source counts for this long after its last value


class DatabaseOptions(Options):
    """How a signal of a database becomes a measurement."""

    dbc: str
    signal: str
    j1939: bool = False
    source_address: Annotated[int, Field(ge=0, le=0xFF)] | None = None
    keep_out_of_range: bool = False

    @property
    def source_addresses(self) -> tuple[int, ...]:
        return () if self.source_address is None else (self.source_address,)


class _ChannelOptions(Options):
    channel: str
    interface: str | None = None
    bitrate: int | None = None


class SignalSensorOptions(_ChannelOptions, DatabaseOptions, SensorOptions):
    pass


class SignalActuatorOptions(_ChannelOptions):
    dbc: str
    signal: str
    others: dict[str, float] = {}


def _channel(options: _ChannelOptions, context: Context) -> Channel:
    name = str(context.path(options.channel)) if "/" in options.channel else options.channel
    return Channel(name, options.interface, options.bitrate)


def _catalog(dbc: str, context: Context, all_j1939: bool = False) -> Catalog:
    path = context.path(dbc)
    return context.share(("dbc", path, all_j1939), lambda: load_database(path, all_j1939))


def _only(message: Message, by_pgn: bool = False) -> dict[str, int]:
    return {
        "can_id": message.frame_id,
        "can_mask": j1939.pgn_mask(message.frame_id) if by_pgn else 0x1FFFFFFF,
        "extended": message.is_extended_frame,
    }


class _Receiver:
    """Hands the frames of one message to the sensors that read it."""

    def __init__(self, channel: Channel, message: Message) -> None:
        self._channel, self._filter = channel, _only(message, j1939.is_j1939(message))
        self.sensors: list[SignalSource] = []
        self.problem: str | None = None
        self._closed = False
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        while not self._closed:
            try:
                with Tap(self._channel, can_filters=[self._filter]) as tap:
                    self.problem = None
                    self._receive(tap)
            except (LinkError, InputError) as error:
                self.problem = str(error)
                time.sleep(_POLL_S)

    def _receive(self, tap: Tap) -> None:
        while not self._closed:
            for frame in tap.poll(_POLL_S):
                for sensor in self.sensors:
                    if sample := sensor.measurement.take(frame):
                        sensor.hear(sample, time.monotonic_ns())

    def close(self) -> None:
        self._closed = True


class SignalSource(Source):
    def __init__(self, options: SignalSensorOptions, context: Context) -> None:
        channel, catalog = _channel(options, context), _catalog(options.dbc, context, options.j1939)
        self.measurement = Measurement(
            catalog, options.signal, options.source_addresses, not options.keep_out_of_range
        )
        message = self.measurement.message
        if options.source_addresses and not self.measurement.is_j1939:
            raise InputError(
                f"source_address: {catalog.path} does not mark {message.name} as J1939. Remove the "
                "key, or set j1939 = true."
            )
        self._max_age_ns = context.max_age_ns(options, _LEAST_MAX_AGE_S)
        self._stale = (
            f"stale: no {message.name} frame on {channel.name} for {self._max_age_ns / 1e9:g} s. "
            "If it is sent less often, raise max_age_s."
        )
        self._latest: tuple[float, str | None, int] = math.nan, None, -(1 << 62)
        self._gave_value_ns: dict[int, int] = {}  # by J1939 source
        key = "receiver", channel, options.dbc, options.j1939, message.name
        self._receiver = context.share(key, lambda: _Receiver(channel, message))
        self._receiver.sensors.append(self)

    def hear(self, sample: Sample, now_ns: int) -> None:
        """This runs in the receiver's thread."""
        name, problem = self.measurement.name, None
        if sample.missing:
            cure = " If that is wrong, set keep_out_of_range." * (sample.missing == OUT_OF_RANGE)
            problem = f"{name} is {sample.missing}.{cure}"
        if sample.source is not None:
            if not sample.missing:
                self._gave_value_ns[sample.source] = now_ns
            since_ns = now_ns - max(_RIVAL_NS, self._max_age_ns)
            sources = sorted(each for each, ns in self._gave_value_ns.items() if ns >= since_ns)
            if len(sources) > 1:
                listed = ", ".join(f"0x{each:02X}" for each in sources)
                problem = f"{name} comes from the J1939 sources {listed}. Set source_address."
            elif sources and sources != [sample.source]:
                return  # a node fills in "not available" for what it does not measure
        self._latest = math.nan if problem else sample.value, problem, now_ns

    def sample(self, tick: int, now_ns: int) -> float:
        value, problem, heard_ns = self._latest
        fresh = now_ns - heard_ns <= self._max_age_ns
        self.problem = problem if fresh else self._receiver.problem or self._stale
        return value if fresh else math.nan


class _Sender:
    """One frame, which leaves when the last of the actuators that share it is written.

    Its failure is that of all of them. The others learn of it at their next write.
    """

    def __init__(self, channel: Channel, message: Message) -> None:
        self._message, self._port = message, open_port(channel, message.is_fd, _only(message))
        self.raw = {signal.name: signal.raw_initial or 0 for signal in message.signals}
        self.last: object = None
        self.problem: str | None = None
        self._sent: dict[str, float] | None = None  # what the port last took

    def send(self) -> None:
        message = self._message
        frame = can.Message(
            arbitration_id=message.frame_id,
            is_extended_id=message.is_extended_frame,
            is_fd=message.is_fd,
            data=message.encode(self.raw, scaling=False, strict=False),
        )
        try:
            self._port.send(frame)
            self.problem, self._sent = None, dict(self.raw)
        except DriverError as error:
            self.problem, self._sent = str(error), None
            raise

    def confirm(self) -> None:
        if self._sent != self.raw:  # the last actuator failed to open, or to write
            self.send()
        self._port.confirm()

    def close(self) -> None:
        self._port.close()


class SignalActuator:
    """Sends its message once a tick. Signals that nobody drives keep `others`, or their start."""

    def __init__(self, options: SignalActuatorOptions, context: Context) -> None:
        channel = _channel(options, context)
        message, self._signal = _catalog(options.dbc, context).signal(options.signal)
        page = min(self._signal.multiplexer_ids or (), default=None)
        key = "sender", channel, options.dbc, message.name, page
        self._sender = sender = context.share(key, lambda: _Sender(channel, message))
        sender.last = self
        for name, value in options.others.items():
            if name not in sender.raw:
                cure = suggest(name, sender.raw)
                raise InputError(f"others: {message.name} has no signal {name!r}. {cure}")
            sender.raw[name] = _to_raw(message.get_signal_by_name(name), value)
        if self._signal.multiplexer_signal and page is not None:
            sender.raw[self._signal.multiplexer_signal] = page

    def write(self, value: float) -> float:
        signal, sender = self._signal, self._sender
        sender.raw[signal.name] = raw = _to_raw(signal, value)
        if sender.last is self:
            sender.send()
        elif sender.problem:
            raise DriverError(sender.problem)
        return float(raw * signal.scale + signal.offset)

    def confirm(self) -> None:
        self._sender.confirm()


def _to_raw(signal: Signal, value: float) -> float:
    """The nearest value that the signal's stated range and its width allow."""
    if signal.minimum is not None and signal.maximum is not None:
        value = min(max(value, signal.minimum), signal.maximum)
    raw = (value - signal.offset) / signal.scale
    if signal.is_float:
        return raw
    lowest = -(1 << signal.length - 1) if signal.is_signed else 0
    return min(max(round(raw), lowest), lowest + (1 << signal.length) - 1)
