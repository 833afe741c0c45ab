"""A signal of another DBC on a live CAN bus, as an actuator."""

import logging
from dataclasses import dataclass, field
from typing import Annotated

from cantools.database.can import Message
from pydantic import Field

from ebse_can.databases import Catalog, j1939
from ebse_can.databases.checksums import ChecksumTable
from ebse_can.databases.encoder import Value, exact_raw, find_signal, nearest_raw, page_of
from ebse_can.databases.integrity import OneValue, Values, under_key, unused
from ebse_can.drivers.base import Context, DriverError
from ebse_can.drivers.can_ports import ChannelOptions, port_of
from ebse_can.drivers.enabling import Device, Switched
from ebse_can.drivers.signal_device import (
    Sequences,
    SignalDevice,
    StatusMessage,
    Step,
)
from ebse_can.drivers.signal_sender import Sender, sender_of
from ebse_can.drivers.signals import Address, SignalOptions, catalog_of, require_j1939, suggest_once
from ebse_can.errors import InputError
from ebse_can.files.tables import Table

_log = logging.getLogger(__name__)
_LEAST_WAIT_S = 0.002  # for a frame's echo on a slow bus
_Seconds = Annotated[float, Field(gt=0, le=1e6)]


class StepTable(Table):
    message: str
    signals: dict[str, OneValue] = {}
    wait_s: Annotated[float, Field(ge=0, le=60)] = 0.005
    counter: str | None = None
    checksum: ChecksumTable | None = None


class SignalActuatorOptions(ChannelOptions, SignalOptions):
    others: dict[str, OneValue] = {}
    destination_address: Address | None = None
    on_start: list[StepTable] = []
    on_stop: list[StepTable] = []
    ready_when: dict[str, Values] = {}
    ready_s: _Seconds = 2.0
    max_age_s: _Seconds = 0.5


@dataclass
class _Command:
    """One frame, which leaves when the last of the actuators that share it is written.

    Its failure is that of all of them. The others learn of it at their next write.
    """

    sender: Sender
    raw: dict[str, float]
    devices: list[Device] = field(default_factory=list)
    last: object = None
    problem: str | None = None
    sent: dict[str, float] | None = None  # what the port last took

    def send(self) -> None:
        try:
            self.sender.send(raw := dict(self.raw))
            self.problem, self.sent = None, raw
        except DriverError as error:
            self.problem, self.sent = str(error), None
            raise


class SignalActuator(Switched):
    """Sends its message once a tick. Signals that nobody drives keep `others`, or their start."""

    def __init__(self, options: SignalActuatorOptions, context: Context, name: str) -> None:
        self._options, self._context = options, context
        self._port, self._catalog = port_of(options, context), catalog_of(options, context)
        message, self._signal = self._catalog.signal(options.signal)
        for key in {"source_address", "destination_address"} & options.model_fields_set:
            require_j1939(key, self._catalog, message)
        sender, page = self._sender(message), page_of(message, self._signal)
        self._command = command = context.share(
            ("command", sender, *page.items()),
            lambda: _Command(sender, sender.add_page(page)),
        )
        command.last = self
        if self._signal.name in (options.counter, options.checksum and options.checksum.signal):
            raise InputError(
                f"signal: {self._signal.name} is the counter or the checksum. Name another signal."
            )
        sender.protect(options.counter, options.checksum, context)
        with under_key("others"):
            for other, value in options.others.items():
                signal = find_signal(message, other)
                if signal.name not in page:
                    command.raw[signal.name] = (
                        exact_raw(signal, value)
                        if isinstance(value, str) or j1939.is_j1939(message)
                        else nearest_raw(message, signal, value)
                    )
        if options.on_start or options.on_stop or options.ready_when:
            lists = repr((options.on_start, options.on_stop, options.ready_when))
            addresses = options.source_address, options.destination_address
            device = context.share(
                ("device", self._port, options.dbc, lists, addresses), lambda: self._device(name)
            )
            command.devices += [device] * (device not in command.devices)
        self._suggest(sender, {self._signal.name, *command.raw}, name)

    def _sender(self, message: Message) -> Sender:
        addresses = self._options.source_address, self._options.destination_address
        return sender_of(self._port, message, *addresses, self._context)

    def _suggest(self, sender: Sender, in_use: set[str], name: str) -> None:
        keys = ["counter"] * (not sender.counter) + ["checksum"] * (not sender.checksum)
        suggest_once(list(unused(sender.message, keys, in_use)), name, self._context)

    def _device(self, name: str) -> SignalDevice:
        options = self._options
        steps = Sequences(*(self._steps(key, name) for key in Sequences._fields))
        if steps.on_start and not steps.on_stop:
            _log.warning("%s has on_start but no on_stop, so nothing ever disables it.", name)
        with under_key("ready_when"):
            statuses = _statuses(self._catalog, options.ready_when, options.destination_address)
        return SignalDevice(name, self._port, steps, statuses, options.ready_s, options.max_age_s)

    def _steps(self, key: str, name: str) -> list[Step]:
        steps = []
        for place, table in enumerate(getattr(self._options, key)):
            with under_key(f"{key}[{place}]"):
                steps.append(self._step(table, name))
        return steps

    def _step(self, table: StepTable, name: str) -> Step:
        """A message that has the actuator's own counter and checksum signals gets them too."""
        message, options = self._catalog.named(table.message), self._options
        sender, names = self._sender(message), {signal.name for signal in message.signals}
        counter = options.counter if options.counter in names else None
        checksum = (
            options.checksum if options.checksum and options.checksum.signal in names else None
        )
        sender.protect(table.counter, table.checksum, self._context)
        sender.protect(
            None if sender.counter else counter,
            None if sender.checksum else checksum,
            self._context,
        )
        raw: dict[str, float] = {}
        for signal_name, value in table.signals.items():
            signal = find_signal(message, signal_name)
            raw = page_of(message, signal) | raw | {signal.name: exact_raw(signal, value)}
        self._suggest(sender, set(raw), name)
        return Step(sender, raw, round(max(table.wait_s, _LEAST_WAIT_S) * 1e9))

    @property
    def devices(self) -> list[Device]:
        return self._command.devices

    def write(self, value: float) -> float:
        signal, command = self._signal, self._command
        command.raw[signal.name] = raw = nearest_raw(command.sender.message, signal, value)
        if command.last is self:
            command.send()
        elif command.problem:
            raise DriverError(command.problem)
        return float(raw * signal.scale + signal.offset)

    def confirm(self) -> None:
        command, sender = self._command, self._command.sender
        # The last actuator may have failed to open, or to write.
        while command.sent != command.raw or not sender.is_believed:
            command.send()
            self._port.confirm()
        self._port.confirm()


def _statuses(
    catalog: Catalog, ready_when: dict[str, list[Value]], source: int | None
) -> list[StatusMessage]:
    wanted: dict[str, dict[str, list[Value]]] = {}
    for name, values in ready_when.items():
        message, signal = catalog.signal(name)
        wanted.setdefault(message.name, {})[signal.name] = values
    source = None if source == j1939.EVERYONE else source
    return [StatusMessage(catalog, catalog.named(m), each, source) for m, each in wanted.items()]
