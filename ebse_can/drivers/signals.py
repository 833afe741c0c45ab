"""A signal of another DBC on a live CAN bus, as a sensor or as an actuator."""

import contextlib
import math
import threading
import time
from typing import Any

import can
from cantools.database.can import Message, Signal

from ebse_can.bus.channels import SOCKETCAN, Channel, LinkError
from ebse_can.bus.databases import decode_or_none, find_signal, load_dbc
from ebse_can.bus.tap import Tap
from ebse_can.drivers.base import Context, DriverError, Options, SensorOptions, Source
from ebse_can.errors import InputError, suggest

_LEAST_MAX_AGE_S = 0.25
_POLL_S = 0.2
_MOST_UNECHOED, _TRY_S = 2, 1.0


class _SignalOptions(Options):
    channel: str
    interface: str | None = None
    bitrate: int | None = None
    dbc: str
    signal: str


class SignalSensorOptions(_SignalOptions, SensorOptions):
    pass


class SignalActuatorOptions(_SignalOptions):
    others: dict[str, float] = {}


def _look_up(options: _SignalOptions, context: Context) -> tuple[Channel, Message, Signal]:
    path = context.path(options.dbc)
    database = context.share(("dbc", path), lambda: load_dbc(path))
    name = str(context.path(options.channel)) if "/" in options.channel else options.channel
    channel = Channel(name, options.interface, options.bitrate)
    return channel, *find_signal(database, path, options.signal)


def _only(message: Message) -> dict[str, int]:
    return {
        "can_id": message.frame_id,
        "can_mask": 0x1FFFFFFF,
        "extended": message.is_extended_frame,
    }


class _Receiver:
    """Keeps the last value of each signal of one message."""

    def __init__(self, channel: Channel, message: Message) -> None:
        self._channel, self._message = channel, message
        self.latest: dict[str, tuple[float, int]] = {}
        self.problem: str | None = None
        self._closed = False
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        while not self._closed:
            try:
                with Tap(self._channel, can_filters=[_only(self._message)]) as tap:
                    self.problem = None
                    self._receive(tap)
            except (LinkError, InputError) as error:
                self.problem = str(error)
                time.sleep(_POLL_S)

    def _receive(self, tap: Tap) -> None:
        while not self._closed:
            for frame in tap.poll(_POLL_S):
                if not frame.error and (signals := decode_or_none(self._message, frame.data)):
                    now_ns = time.monotonic_ns()
                    self.latest.update({name: (v, now_ns) for name, v in signals.items()})

    def close(self) -> None:
        self._closed = True


class SignalSource(Source):
    def __init__(self, options: SignalSensorOptions, context: Context) -> None:
        channel, message, signal = _look_up(options, context)
        key = "receiver", channel, options.dbc, message.name
        self._receiver = context.share(key, lambda: _Receiver(channel, message))
        self._name, self._max_age_ns = signal.name, context.max_age_ns(options, _LEAST_MAX_AGE_S)
        self._stale = (
            f"stale: no {message.name} frame on {channel.name} for {self._max_age_ns / 1e9:g} s. "
            "If it is sent less often, raise max_age_s."
        )

    def sample(self, tick: int, now_ns: int) -> float:
        value, heard_ns = self._receiver.latest.get(self._name, (math.nan, -(1 << 62)))
        fresh = now_ns - heard_ns <= self._max_age_ns
        self.problem = None if fresh else self._receiver.problem or self._stale
        return value if fresh else math.nan


class _Sender:
    """One frame, which leaves when the last of the actuators that share it is written.

    With nobody to acknowledge, SocketCAN would queue commands and let them out later, stale. So
    there a write fails while earlier frames have no echo, but for one try a second.
    """

    def __init__(self, channel: Channel, message: Message) -> None:
        self._channel, self._message = channel, message
        self.raw = {signal.name: signal.raw_initial or 0 for signal in message.signals}
        self.last: object = None
        self._bus: can.BusABC | None = None
        self._echoes = channel.kind == SOCKETCAN
        self._unechoed, self._sent_s = 0, 0.0
        self._withheld: can.Message | None = None

    def send(self) -> None:
        message, name = self._message, self._channel.name
        frame = can.Message(
            arbitration_id=message.frame_id,
            is_extended_id=message.is_extended_frame,
            is_fd=message.is_fd,
            data=message.encode(self.raw, scaling=False, strict=False),
        )
        try:
            bus = self._bus = self._bus or self._open()
            while self._echoes and (heard := bus.recv(0)):
                if not heard.is_rx and not heard.is_error_frame:
                    self._unechoed = 0
            stuck = self._unechoed >= _MOST_UNECHOED
            self._withheld = frame if stuck and time.monotonic() - self._sent_s < _TRY_S else None
            if not self._withheld:
                bus.send(frame, timeout=0)
                self._unechoed, self._sent_s = self._unechoed + self._echoes, time.monotonic()
        except (can.CanError, LinkError) as error:
            self.close()
            raise DriverError(f"cannot send on {name}: {error}") from None
        if stuck:
            raise DriverError(f"nobody on {name} acknowledges. Check the wiring and the receiver.")

    def _open(self) -> can.BusABC:
        options: dict[str, Any] = {"fd": True} if self._message.is_fd else {}
        if self._echoes:
            options |= {"receive_own_messages": True, "can_filters": [_only(self._message)]}
        self._unechoed = 0
        return self._channel.open(**options)

    def close(self) -> None:
        bus, self._bus = self._bus, None
        if bus:
            if self._withheld:  # after a stop, that is the safe value
                with contextlib.suppress(can.CanError):
                    bus.send(self._withheld, timeout=0)
            bus.shutdown()
        self._withheld = None


class SignalActuator:
    """Sends its message once a tick. Signals that nobody drives keep `others`, or their start."""

    def __init__(self, options: SignalActuatorOptions, context: Context) -> None:
        channel, message, self._signal = _look_up(options, context)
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
        return float(raw * signal.scale + signal.offset)


def _to_raw(signal: Signal, value: float) -> float:
    """The nearest value that the signal's stated range and its width allow."""
    if signal.minimum is not None and signal.maximum is not None:
        value = min(max(value, signal.minimum), signal.maximum)
    raw = (value - signal.offset) / signal.scale
    if signal.is_float:
        return raw
    lowest = -(1 << signal.length - 1) if signal.is_signed else 0
    return min(max(round(raw), lowest), lowest + (1 << signal.length) - 1)
