"""A compiled firmware node behind the interface of `Agent`, for the simulator and the daemon."""

import ctypes
import math
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, cast

from ebse_can.core.agent import Agent, Diagnostics, Duty
from ebse_can.core.delivery import Send
from ebse_can.core.estimation import Tick, Vector
from ebse_can.core.membership import Fault, Reason, State, Status
from ebse_can.core.protocol import Protocol
from ebse_can.errors import InputError
from ebse_can.firmware.compiled import Compiled
from ebse_can.network.model import Member
from ebse_can.wire.frame import Arrival
from ebse_can.wire.schedule import NEVER

MAILBOXES = 3  # as in many small controllers
_WRAP_US, _FIRST_WRAP_US = 1 << 32, 1_500_000  # every run sees the clock wrap
_SAMPLE, _ACT = 1, 2
_STATES = State.LISTENING, State.JOINING, State.RUNNING, State.LEAVING
# In the order of the bits in ebse.h. A node that is kept out is joining too.
_REASONS = (
    *(Reason.JOINING, Reason.BUS_DOWN, Reason.CLOCK_UNSYNCHRONIZED, Reason.PEER_LOST),
    *(Reason.PEER_UNHEARD, Reason.SENSOR_FAILED, Reason.SENSOR_OUT_OF_RANGE),
    *(Reason.ACTUATOR_FAILED, Reason.OFFSET_TOO_LARGE, None, Reason.FRAMES_MISSING),
    *(Reason.ESTIMATES_DIFFER, Reason.SETTLING, Reason.WINDOW_TOO_SHORT, Reason.CONGESTED),
    *(Reason.CATCHING_UP, Reason.NOT_STARTED, Reason.STOPPED, Reason.STOPPED_BY_FAULT),
)


class _View(ctypes.Structure):
    """`probe_view` in c/host/probe.c."""

    _fields_ = [
        *((name, ctypes.c_int64) for name in ("tick", "lateness_us")),
        *((name, ctypes.c_uint32) for name in ("deadline_us", "faults", "joins", "frames_late")),
        *((name, ctypes.c_uint32) for name in ("mismatches", "ticks_missed", "failed_groups")),
        *(
            (name, ctypes.c_int32)
            for name in ("phase", "master", "missed", "is_closing", "is_safe")
        ),
    ]


@cache
def _frame_type(size: int) -> Any:
    fields = [("id", ctypes.c_uint32), ("length", ctypes.c_uint8), ("data", ctypes.c_uint8 * size)]
    return type("Frame", (ctypes.Structure,), {"_fields_": fields})


@cache
def _reasons(bits: int) -> list[Reason]:
    return [reason for bit, reason in enumerate(_REASONS) if reason and bits >> bit & 1]


class FirmwareAgent:
    """Its methods and fields are those of `Agent`, as far as a follower has them."""

    refusal = settling = None

    def __init__(
        self,
        compiled: Compiled,
        protocol: Protocol,
        member: Member,
        now_ns: int,
        nonce: int,
        mailboxes: int = MAILBOXES,
    ) -> None:
        self.protocol, self.member, self._network = protocol, member, protocol.network
        self._c = c = compiled.functions
        self._driven, read = self._network.split_inputs(member)
        self._inputs, self._outputs = self._driven + read, member.outputs
        self._reals = (compiled.real * max(len(self._inputs), len(self._outputs), 1))()
        self._node = (ctypes.c_int64 * (c.probe_size() // 8))()
        self._frame, self._view = _frame_type(compiled.frame_bytes)(), _View()
        pointer = ctypes.POINTER(type(self._frame))
        self._callback = ctypes.CFUNCTYPE(ctypes.c_bool, ctypes.c_void_p, pointer)(self._hand_over)
        self._offset_us = -_FIRST_WRAP_US - now_ns // 1000
        self.notes: deque[str] = deque()
        self.safe_command = [self._network.inputs[i].safe for i in self._driven]
        self.link_up = self._told_up = True
        self.backlog, self.sampled = False, Tick(NEVER)
        self.estimate: Vector | None = None
        self._sent: Counter[Any] = Counter()
        self._now_ns = now_ns
        c.ebse_start(self._node, self._micros(now_ns), nonce, mailboxes)
        self._look()
        self.status = self._status()

    def as_agent(self) -> Agent:
        return cast("Agent", self)

    def _micros(self, time_ns: int) -> ctypes.c_uint32:
        return ctypes.c_uint32((time_ns // 1000 + self._offset_us) % _WRAP_US)

    def _nanos(self, time_us: int) -> int:
        now_us = self._now_ns // 1000
        later_us = (time_us - self._offset_us - now_us + _WRAP_US // 2) % _WRAP_US - _WRAP_US // 2
        return (now_us + later_us) * 1000

    def _look(self) -> None:
        self._c.probe_look(self._node, ctypes.byref(view := self._view))
        self.state, self.epochs = _STATES[view.phase], view.joins
        self.tick: int = NEVER if self.state is State.LISTENING else view.tick
        self.deadline_ns = self._nanos(view.deadline_us)

    def _status(self) -> Status:
        if not self._view.faults:
            return Status()
        each = ((a.name, self._c.ebse_faults_of(self._node, a.rank)) for a in self._network.agents)
        return Status(tuple(Fault(r, name) for name, bits in each if bits for r in _reasons(bits)))

    def wake(self, now_ns: int, arrivals: Sequence[Arrival]) -> Duty:
        c, node, frame, epochs = self._c, self._node, self._frame, self.epochs
        self._now_ns = now_ns
        if self.link_up != self._told_up:
            self._told_up = self.link_up
            c.ebse_set_link(node, self.link_up)
        for frame.id, data, stamp_ns, own in arrivals:
            if len(data) <= len(frame.data):
                frame.length, frame.data[: len(data)] = len(data), data
                stamp = self._micros(min(stamp_ns, now_ns))
                (c.ebse_sent if own else c.ebse_receive)(node, ctypes.byref(frame), stamp)
        if arrivals:
            self._look()
        # Our drivers expect a wake-up with no duty after a change of time.
        duty = c.ebse_poll(node, self._micros(now_ns)) if self.epochs == epochs else 0
        self._look()
        if duty == _SAMPLE:
            return Duty.SAMPLE
        if duty == _ACT and self._view.is_closing:
            return Duty.CLOSE
        if self.state is not State.RUNNING:
            self.estimate, self.status = None, self._status()
        return Duty.NONE

    def sample(self, values: Sequence[float]) -> None:
        self._reals[: len(values)] = values
        self._c.ebse_sample(self._node, self._reals)
        self.sampled = Tick(self.tick)
        taken = self._c.probe_readings(self._node)[: len(values)]
        channels = [self._network.outputs[i] for i in self._outputs]
        self.sampled.samples = {
            i: None if math.isnan(y) else channel.count(y + channel.operating_point)
            for i, channel, y in zip(self._outputs, channels, taken, strict=True)
        }

    def close(self) -> Vector:
        self._c.ebse_command(self._node, self._reals)
        self._look()
        values = self._values(self.tick)
        self.estimate, self.status = values and values[: len(self._network.A)], self._status()
        return self.safe_command.copy() if self.is_safe else self._reals[: len(self._driven)]

    def finish(self, applied: Vector) -> None:
        self._reals[: len(applied)] = applied
        self._c.ebse_applied(self._node, self._reals)

    def leave(self, applied: Vector) -> None:
        self._c.ebse_leave(self._node, self._reals)

    def transmit(self, send: Send) -> None:
        self._send = send
        self.backlog = self._c.ebse_transmit(self._node, self._callback, None)

    def _hand_over(self, _: object, pointer: Any) -> bool:
        frame = pointer.contents
        taken = self._send(frame.id, bytes(frame.data)[: frame.length])
        self._sent[self.protocol.by_id[frame.id]] += taken
        return taken

    def _values(self, tick: int) -> Vector | None:
        if self.state is not State.RUNNING:
            return None
        values = self._c.probe_values(self._node, ctypes.c_int64(tick))
        count = len(self.protocol.check.all_units) + len(self._network.inputs)
        return values[:count] if values else None

    def recall(self, tick: int) -> Tick | None:
        """Only this tick and the one before."""
        if (values := self._values(tick)) is None:
            return None
        found, order = Tick(tick), len(self._network.A)
        found.estimate = values[:order]
        found.setpoints = self.protocol.rule.setpoints.from_state(
            values[order + len(self._network.inputs) :]
        )
        return found

    @property
    def is_safe(self) -> bool:
        return bool(self._view.is_safe)

    @property
    def failed_groups(self) -> int:
        return int(self._view.failed_groups)

    @property
    def applied(self) -> dict[int, float]:
        return dict(
            zip(self._inputs, self._c.probe_applied(self._node)[: len(self._inputs)], strict=True)
        )

    @property
    def missed(self) -> range:
        return range(self.tick - self._view.missed, self.tick)

    @property
    def lateness_ns(self) -> int:
        return int(self._view.lateness_us) * 1000

    @property
    def counts(self) -> Counter[str]:
        view = self._view
        return Counter(
            frames_late=view.frames_late,
            check_mismatches=view.mismatches,
            ticks_missed=view.ticks_missed,
            rejoins=max(view.joins - 1, 0),
        )

    def local_ns(self, network_ns: int) -> int:
        return self._nanos(self._c.probe_local_us(self._node, ctypes.c_int64(network_ns // 1000)))

    def diagnostics(self) -> Diagnostics:
        master = self._view.master if self._view.master >= 0 else None
        return Diagnostics(self.state, master, frozenset(), self._sent, Counter(), None, None)

    def change_setpoints(self, values: Mapping[str, float]) -> int:
        raise InputError(f"{self.member.name} is firmware, and takes no orders. Ask another agent.")

    give_order = change_setpoints
