"""A CANopen device: its set-up, its PDOs, its heartbeat and its emergency messages."""

import contextlib
import io
import logging
import struct
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import can
import canopen
from canopen.emcy import EmcyError
from canopen.nmt import NMT_COMMANDS, NMT_STATES
from canopen.objectdictionary.eds import import_eds

from ebse_can.drivers.asking import Question
from ebse_can.drivers.base import DriverError
from ebse_can.drivers.can_ports import Ids, Port
from ebse_can.drivers.canopen_pdos import Key, map_pdos, sdo_variable
from ebse_can.drivers.threaded import step_down
from ebse_can.errors import InputError, suggest
from ebse_can.files.text import read_text
from ebse_can.wire.frame import Frame

_log = logging.getLogger(__name__)
logging.getLogger("canopen").addHandler(logging.NullHandler())  # it logs what it also raises
Variable: TypeAlias = Any  # of an object dictionary

NMT, SYNC = 0x000, 0x080
_EMERGENCY, _SDO_ANSWER, _SDO_REQUEST, _HEARTBEAT = 0x080, 0x580, 0x600, 0x700
_USUAL_PDOS = range(0x180, 0x580, 0x80)
_CONSUMER_HEARTBEAT, _PRODUCER_HEARTBEAT = (0x1016, 1), (0x1017, 0)
_OPERATIONAL, _SYNCHRONOUS, _AT_ONCE = 5, 1, 255
_HEARTBEAT_S, _LONGEST_HEARTBEAT_S = 0.1, 20
_SDO_S, _SDO_AGAIN_S = 0.3, 0.03  # a dead node must not hold up the stopping of the others
_MISSED_HEARTBEATS, _RETRY_NS, _LARGEST_EDS = 3, 10**9, 16 * 2**20


def load_eds(path: Path, node_id: int) -> Any:
    text = read_text(path, _LARGEST_EDS).replace("\xa0", " ")
    try:
        dictionary = import_eds(io.StringIO("\n".join(map(str.strip, text.splitlines()))), node_id)
    except Exception as error:  # the library lets its parsers' errors through
        raise InputError(
            f"{path}: not a valid EDS file: {str(error).splitlines()[0]:.200} Correct it there."
        ) from None
    if not len(dictionary):
        raise InputError(f"{path}: it has no objects. Give the device's EDS or DCF file.")
    return dictionary


class _Network(canopen.Network):  # type: ignore[misc]
    """The library's view of a port. It has no socket or thread of its own."""

    def __init__(self, port: Port) -> None:
        super().__init__()
        self._port = port

    def send_message(self, can_id: int, data: bytes, remote: bool = False) -> None:
        self._port.send(
            can.Message(arbitration_id=can_id, is_extended_id=can_id > 0x7FF, data=data)
        )


class Node:
    """It is set up off the tick, when the daemon starts and whenever it has restarted."""

    def __init__(self, port: Port, eds: Path, node_id: int, period_s: float) -> None:
        self.name, self.eds, self._port, self._id = f"node {node_id}", eds, port, node_id
        self._heartbeat_id = 128 - node_id if node_id != 64 else 127
        self._period_s = period_s
        self._heartbeat_ns = round(1e9 * min(max(_HEARTBEAT_S, period_s), _LONGEST_HEARTBEAT_S))
        self._network = _Network(port)
        self._remote = self._network.add_node(node_id, load_eds(eds, node_id))
        self.settings: dict[Key, float] = {}  # written at each set-up
        self.hints: dict[Key, float] = {}  # the same, if it takes them
        self.outgoing: dict[Key, float] = {}
        self.incoming: dict[Key, tuple[float, int | None]] = {}  # with when it came, if on a SYNC
        self.sync: Question | None = None
        self.last_writer: object = None
        self.emergency: str | None = None
        self._problem: str | None = "it is being set up."
        self._state, self._heard_ns, self._beat_ns, self._tried_ns = -1, 0, 0, -_RETRY_NS
        self._started_ns = 0
        self._rpdos: list[Any] = []
        self._tpdos: dict[int, Any] = {}
        self._sdo_lock, self._closed = threading.Lock(), False
        for base in (_SDO_REQUEST, *_USUAL_PDOS):
            port.claim(Ids(base + node_id, False), self.name)
        port.claim(Ids(NMT, False), "NMT")
        self._hear(_SDO_ANSWER + node_id, lambda f: self._network.notify(f.id, f.data, f.time_s))
        self._hear(_HEARTBEAT + node_id, self._on_heartbeat)
        self._hear(_EMERGENCY + node_id, self._on_emergency)

    def watch(self, heartbeat_s: float | None, heartbeat_id: int | None) -> None:
        """`heartbeat_id` is the node ID of our own heartbeat, which the device is told to watch."""
        if heartbeat_s:
            if heartbeat_s < self._period_s:
                raise InputError(
                    f"heartbeat_s: it is under a tick. Give {self._period_s:.3g} or more."
                )
            self._heartbeat_ns = round(1e9 * heartbeat_s)
        if heartbeat_id == self._id:
            raise InputError("heartbeat_id: that is the device's own node_id. Give a free one.")
        self._heartbeat_id = heartbeat_id or self._heartbeat_id
        self._port.claim(
            Ids(_HEARTBEAT + self._heartbeat_id, False), f"our heartbeat to {self.name}"
        )

    @property
    def timeout_ns(self) -> float:
        return (_MISSED_HEARTBEATS + 0.5) * self._heartbeat_ns

    def _hear(self, frame_id: int, on_frame: Any) -> None:
        self._port.claim(ids := Ids(frame_id, frame_id > 0x7FF), self.name)
        self._port.listen(ids, on_frame)

    def find(self, name: str | int) -> Variable:
        """`name` is an index, "INDEX:SUBINDEX" in hexadecimal, or the object's name."""
        known: dict[str, Variable] = {}
        for entry in self._remote.object_dictionary.values():
            for each in entry.values() if hasattr(entry, "subindices") else [entry]:
                known[f"0x{each.index:04x}:{each.subindex:x}"] = each
                known[each.name if each is entry else f"{entry.name}.{each.name}"] = each
        text = f"{name:#x}" if isinstance(name, int) else name
        with contextlib.suppress(ValueError):
            index, _, subindex = text.lower().replace("sub", ":").partition(":")
            text = f"0x{int(index, 16):04x}:{int(subindex or '0', 16):x}"
        found = {key.casefold(): each for key, each in known.items()}.get(text.casefold())
        if found is None:
            raise InputError(f"{self.eds} has no object {text!r}. {suggest(text, known)}")
        if found.data_type not in (*canopen.objectdictionary.NUMBER_TYPES, 1):
            raise InputError(f"{found.name} in {self.eds} is no number. Name another object.")
        return found

    def _on_heartbeat(self, frame: Frame) -> None:
        self._state, self._heard_ns = (
            frame.data[0] & 0x7F if frame.data else -1,
            time.monotonic_ns(),
        )
        is_settled = self._heard_ns > self._started_ns + self._heartbeat_ns or not self._state
        if self._state != _OPERATIONAL and is_settled and not self._problem:
            what = f"is {NMT_STATES.get(self._state, self._state)}" if self._state else "restarted"
            self._fail(f"it {what}.")

    def _fail(self, problem: str) -> None:
        """The next set-up waits, so that the ticks see the fault."""
        self._tried_ns = time.monotonic_ns() + round(2e9 * self._period_s) - _RETRY_NS
        self._problem = problem

    def _on_emergency(self, frame: Frame) -> None:
        code, register = struct.unpack_from("<HB", frame.data.ljust(8, b"\0"))
        self.emergency = None
        if code >> 8:
            error = EmcyError(code, register, frame.data[3:], frame.time_s)
            self.emergency = (
                f"Emergency: {error}, register {register:#04x}, {frame.data[3:].hex()}."
            )

    def _on_pdo(self, frame: Frame) -> None:
        if (pdo := self._tpdos.get(frame.id)) is None or 8 * len(frame.data) < pdo.length:
            return
        pdo.data = bytearray(frame.data.ljust(16, b"\0"))
        on_sync = pdo.trans_type == _SYNCHRONOUS
        for each in pdo:
            if (key := (each.index, each.subindex)) in self.incoming:
                self.incoming[key] = each.raw, time.monotonic_ns() if on_sync else None
        if on_sync and self.sync:
            self.sync.on_answer()

    def problem(self, now_ns: int) -> str | None:
        """Why its PDOs cannot be relied on."""
        if now_ns - self._heard_ns > self.timeout_ns and not self._problem:
            self._fail("its heartbeat has stopped. Check its power and wiring.")
        if self._problem is None:
            return None
        return f"{self.name}: {self._port.problem or self._problem} {self.emergency or ''}".strip()

    def heard_state(self) -> str | None:
        return str(NMT_STATES.get(self._state, self._state)) if self._heard_ns else None

    def before_tick(self, tick: int, due_ns: int) -> None:
        """The tick sends our heartbeat, so a frozen daemon feeds no watchdog. Nor does one that
        cannot hear the device."""
        now_ns = time.monotonic_ns()
        if (
            self.outgoing
            and not self._problem
            and now_ns - self._beat_ns >= self._heartbeat_ns // 2
        ):
            self._beat_ns = now_ns
            with contextlib.suppress(DriverError):
                self._network.send_message(_HEARTBEAT + self._heartbeat_id, bytes([_OPERATIONAL]))
        if self._problem and now_ns - self._tried_ns > _RETRY_NS and not self._sdo_lock.locked():
            self._tried_ns = now_ns
            self._port.call_at(0, threading.Thread(target=self._set_up, daemon=True).start)

    @contextlib.contextmanager
    def _using_sdo(self) -> Iterator[None]:
        with self._sdo_lock:
            try:
                yield
            except canopen.SdoCommunicationError:
                self._remote.sdo.RESPONSE_TIMEOUT = _SDO_AGAIN_S
                raise DriverError("it does not answer. Check node_id and the wiring.") from None
            except (canopen.SdoAbortedError, KeyError, ValueError, struct.error) as error:
                raise DriverError(f"it refused ({error}). Check {self.eds.name}.") from None

    def _set_up(self) -> None:
        """Waiting for SDOs would hold up the port's thread, so this has a short-lived one."""
        step_down()
        try:
            with self._using_sdo():
                self._configure()
        except DriverError as error:
            self._problem = str(error)
        self._tried_ns = time.monotonic_ns()

    def _configure(self) -> None:
        remote, milliseconds = self._remote, self._heartbeat_ns // 10**6
        remote.sdo.RESPONSE_TIMEOUT = _SDO_S
        self._network.send_message(NMT, bytes([NMT_COMMANDS["PRE-OPERATIONAL"], self._id]))
        for key, value in {_PRODUCER_HEARTBEAT: milliseconds, **self.settings}.items():
            sdo_variable(remote, key).raw = value
        watchdog = self._heartbeat_id << 16 | _MISSED_HEARTBEATS * milliseconds
        for key, value in (
            self.hints | ({_CONSUMER_HEARTBEAT: watchdog} if self.outgoing else {})
        ).items():
            try:
                sdo_variable(remote, key).raw = value
            except (canopen.SdoAbortedError, KeyError):
                if key == _CONSUMER_HEARTBEAT:
                    _log.warning("%s cannot watch our heartbeat, so it has no watchdog.", self.name)
        self._rpdos = map_pdos(remote, remote.rpdo, self.outgoing, _AT_ONCE)
        tpdos = map_pdos(remote, remote.tpdo, self.incoming, _SYNCHRONOUS)
        for pdo in self._rpdos:
            self._port.claim(Ids(pdo.cob_id, pdo.cob_id > 0x7FF), self.name)
        for pdo in tpdos:
            for key in {(each.index, each.subindex) for each in pdo} & set(self.incoming):
                on_sync = pdo.trans_type == _SYNCHRONOUS
                self.incoming[key] = sdo_variable(remote, key).raw, 0 if on_sync else None
            if pdo.cob_id not in self._tpdos:
                self._hear(pdo.cob_id, self._on_pdo)
            self._tpdos[pdo.cob_id] = pdo
        if not self._closed:
            self._network.send_message(NMT, bytes([NMT_COMMANDS["OPERATIONAL"], self._id]))
            self._started_ns = self._heard_ns = time.monotonic_ns()
            self._problem = None

    def transmit(self) -> None:
        """A device that we cannot hear may still hear us, so it gets its safe values too."""
        for pdo in () if self._problem and self._sdo_lock.locked() else self._rpdos:
            for each in pdo:
                if (value := self.outgoing.get((each.index, each.subindex))) is not None:
                    each.raw = value
            pdo.transmit()

    def write_and_wait(self, key: Key) -> None:
        """By SDO, which needs no set-up, and is answered."""
        try:
            with self._using_sdo():
                sdo_variable(self._remote, key).raw = self.outgoing[key]
        except DriverError as error:
            raise DriverError(f"{self.name}: {error}") from None

    def close(self) -> None:
        self._closed = True
