"""A signal of another DBC on a live CAN bus, as a sensor."""

import logging
import math
import time
from typing import Annotated

import can
from cantools.database.can import Message
from pydantic import Field

from ebse_can.databases import Catalog, Measurement, j1939, load_database
from ebse_can.databases.checksums import ChecksumTable
from ebse_can.databases.integrity import Checks, Unused, Values
from ebse_can.databases.measurement import Sample
from ebse_can.databases.validity import OUT_OF_RANGE
from ebse_can.drivers.asking import Question, question
from ebse_can.drivers.base import Context, Options, SensorOptions, Source
from ebse_can.drivers.can_ports import ChannelOptions, Ids, Port, port_of
from ebse_can.errors import InputError
from ebse_can.wire.frame import Frame

_log = logging.getLogger(__name__)
_LEAST_MAX_AGE_S = 0.25
_RIVAL_NS = 10 * 10**9  # a J1939 source counts for this long after its last value

Address = Annotated[int, Field(ge=0, le=0xFF)]


class SignalOptions(Options):
    dbc: str
    signal: str
    j1939: bool = False
    source_address: Address | None = None
    counter: str | None = None
    checksum: ChecksumTable | None = None


class DatabaseOptions(SignalOptions):
    """How a signal of a database becomes a measurement."""

    keep_out_of_range: bool = False
    valid_when: dict[str, Values] = {}

    @property
    def source_addresses(self) -> tuple[int, ...]:
        return () if self.source_address is None else (self.source_address,)


class SignalSensorOptions(ChannelOptions, DatabaseOptions, SensorOptions):
    remote: bool = False


def catalog_of(options: SignalOptions, context: Context) -> Catalog:
    path, all_j1939 = context.path(options.dbc), options.j1939
    return context.share(("dbc", path, all_j1939), lambda: load_database(path, all_j1939))


def require_j1939(key: str, catalog: Catalog, message: Message) -> None:
    if not j1939.is_j1939(message):
        raise InputError(
            f"{key}: {catalog.path} does not mark {message.name} as J1939. Remove the key, or set "
            "j1939 = true."
        )


def measurement_of(options: DatabaseOptions, context: Context, name: str) -> Measurement:
    catalog = catalog_of(options, context)
    found = Measurement(
        catalog, options.signal, options.source_addresses, not options.keep_out_of_range
    )
    found.apply(Checks(options.counter, options.checksum, options.valid_when, context.folder))
    suggest_once(found.unused(), name, context)
    return found


def suggest_once(hints: list[Unused], name: str, context: Context) -> None:
    said = context.share("hints", set[Unused])
    for hint in hints:
        if hint not in said:
            said.add(hint)
            _log.warning("%s: %s If it is one, add %s", name, hint.what, hint.as_key)


def claim_to_hear(port: Port, message: Message) -> Ids:
    ids = Ids(message.frame_id, message.is_extended_frame)
    if j1939.is_j1939(message):
        ids = ids._replace(mask=j1939.pgn_mask(message.frame_id))
    port.claim(ids, message.name, message.is_fd)
    return ids


class SignalSource(Source):
    def __init__(self, options: SignalSensorOptions, context: Context, name: str) -> None:
        self._port = port = port_of(options, context)
        self.measurement = measurement_of(options, context, name)
        message, self.dropped = self.measurement.message, self.measurement.check.dropped
        if options.source_addresses:
            require_j1939("source_address", catalog_of(options, context), message)
        self._max_age_ns = context.max_age_ns(options, _LEAST_MAX_AGE_S)
        self._cure = "If it is sent less often, raise max_age_s."
        self._question: Question | None = None
        if options.remote:
            self._ask_for(message, options, context, name)
        self._latest: tuple[float, str | None, int] = math.nan, None, -(1 << 62)
        self._gave_value_ns: dict[int, int] = {}  # by J1939 source
        port.listen(claim_to_hear(port, message), self._on_frame)

    def _ask_for(
        self, message: Message, options: SensorOptions, context: Context, name: str
    ) -> None:
        if message.is_fd or j1939.is_j1939(message):
            raise InputError("remote: CAN FD and J1939 have no remote frames. Remove the key.")
        frame = can.Message(
            arbitration_id=message.frame_id,
            is_extended_id=message.is_extended_frame,
            is_remote_frame=True,
            dlc=message.length,
        )
        self._question = question(self._port, frame, context.network.every.get(name, 1), context)
        self._max_age_ns = round(1e9 * (options.max_age_s or context.period_s))
        self._cure = "It did not answer the remote frame in time."

    def _on_frame(self, frame: Frame) -> None:
        if sample := self.measurement.take(frame):
            self.hear(sample, time.monotonic_ns())
            if self._question:
                self._question.on_answer()

    def hear(self, sample: Sample, now_ns: int) -> None:
        """This runs in the port's thread."""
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
        self.problem = problem if fresh else self._port.problem or self._why_stale()
        return value if fresh else math.nan

    def _why_stale(self) -> str:
        name, channel = self.measurement.message.name, self._port.channel.name
        if why := self.measurement.check.last_problem:
            return f"stale: {name} is dropped for {why}. Check the device, and that key."
        return (
            f"stale: no {name} frame on {channel} for {self._max_age_ns / 1e9:.3g} s. {self._cure}"
        )
