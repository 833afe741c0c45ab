"""A CANopen object as a sensor or an actuator, and a CiA 402 drive."""

import math
from typing import Annotated, Literal, Self

import can
from canopen.objectdictionary import FLOAT_TYPES, SIGNED_TYPES
from canopen.profiles.p402 import OperationMode, State402
from pydantic import Field, model_validator

from ebse_can.databases.integrity import under_key
from ebse_can.drivers.asking import question
from ebse_can.drivers.base import Context, DriverError, SensorOptions, Source
from ebse_can.drivers.can_ports import ChannelOptions, Ids, port_of
from ebse_can.drivers.canopen_node import SYNC, Node, Variable
from ebse_can.drivers.enabling import Device, State, Switched
from ebse_can.errors import InputError

_NodeId = Annotated[int, Field(ge=1, le=127)]
_CONTROLWORD, _STATUSWORD, _MODE = (0x6040, 0), (0x6041, 0), (0x6060, 0)
_PERIOD_VALUE, _PERIOD_EXPONENT = (0x60C2, 1), (0x60C2, 2)
_MODES = {  # the mode of operation, and the object that takes its target
    "torque": (OperationMode.CYCLIC_SYNCHRONOUS_TORQUE, 0x6071),
    "velocity": (OperationMode.CYCLIC_SYNCHRONOUS_VELOCITY, 0x60FF),
}
_FAULT_RESET, _ENABLED = 0x80, "OPERATION ENABLED"
_TOWARDS_ENABLED = {
    "SWITCH ON DISABLED": State402.CW_SHUTDOWN,
    "READY TO SWITCH ON": State402.CW_SWITCH_ON,
    "SWITCHED ON": State402.CW_OPERATION_ENABLED,
    _ENABLED: State402.CW_OPERATION_ENABLED,
}


class NodeOptions(ChannelOptions):
    eds: str
    node_id: _NodeId
    sync: bool = True
    heartbeat_s: Annotated[float, Field(ge=0.01, le=20)] | None = None
    heartbeat_id: _NodeId | None = None
    setup: dict[str, int | float] = {}


class ObjectSensorOptions(NodeOptions, SensorOptions):
    object: str | int


class ObjectActuatorOptions(NodeOptions):
    object: str | int | None = None
    mode: Literal["torque", "velocity"] | None = None
    ready_s: Annotated[float, Field(gt=0, le=1e6)] = 2.0

    @model_validator(mode="after")
    def _has_one(self) -> Self:
        if (self.object is None) == (self.mode is None):
            raise ValueError('give either object, or for a drive mode = "torque" or "velocity".')
        return self


def _node_of(options: NodeOptions, context: Context) -> Node:
    """The keys of all of a node's tables count together."""
    port, node_id = port_of(options, context), options.node_id

    def make() -> Node:
        made = Node(port, context.path(options.eds), node_id, context.period_s)
        context.before_tick.append(made.before_tick)
        return made

    node = context.share(("node", port, node_id), make)
    node.watch(options.heartbeat_s, options.heartbeat_id)
    if options.sync:
        port.claim(Ids(SYNC, False), "SYNC")
        node.sync = question(
            port, can.Message(arbitration_id=SYNC, is_extended_id=False), 1, context
        )
    with under_key("setup"):
        for name, value in options.setup.items():
            variable = _writable(node.find(name))
            if _nearest(variable, value) != value:
                raise InputError(f"{variable.name} cannot be {value}. Correct the value.")
            node.settings[variable.index, variable.subindex] = _nearest(variable, value)
    return node


def _writable(variable: Variable) -> Variable:
    if not variable.writable:
        raise InputError(f"{variable.name} can only be read. Name another object.")
    return variable


def _nearest(variable: Variable, value: float) -> float:
    low, high = -math.inf, math.inf
    if variable.data_type not in FLOAT_TYPES:
        bits = 1 if variable.data_type == 1 else len(variable)
        low = -(1 << bits - 1) if variable.data_type in SIGNED_TYPES else 0
        high, value = low + (1 << bits) - 1, round(value)
    if variable.min is not None and variable.max is not None and variable.min < variable.max:
        low, high = max(low, variable.min), min(high, variable.max)
    return min(max(value, low), high)


class ObjectSource(Source):
    def __init__(self, options: ObjectSensorOptions, context: Context, name: str) -> None:
        self._node = node = _node_of(options, context)
        with under_key("object"):
            self._variable = variable = node.find(options.object)
        self._key = variable.index, variable.subindex
        node.incoming.setdefault(self._key, (math.nan, 0))
        self._max_age_ns = round(1e9 * (options.max_age_s or context.period_s))

    def sample(self, tick: int, now_ns: int) -> float:
        value, heard_ns = self._node.incoming[self._key]
        self.problem = self._node.problem(now_ns)
        if not self.problem and heard_ns is not None and now_ns - heard_ns > self._max_age_ns:
            self.problem = f"stale: {self._variable.name} did not follow the last SYNC in time."
        return math.nan if self.problem else float(value)


class _Plain(Device):
    """A device that has nothing to enable. It has failed while it is not operational."""

    def __init__(self, node: Node, ready_s: float) -> None:
        super().__init__(node.name, ready_s)
        self._node = node

    def _absence(self, now_ns: int) -> str | None:
        return self._node.problem(now_ns)

    def _not_ready(self, now_ns: int) -> str | None:
        return None

    def _enable(self, asked: bool, now_ns: int) -> None:
        """It takes commands from the next tick on."""

    def _disable(self) -> None:
        """Its safe value is all that it needs."""

    def disable_and_wait(self) -> None:
        """The actuator's `confirm` writes its safe value."""

    def status(self) -> str | None:
        if state := self._node.heard_state():
            return f"its heartbeat says {state}."
        raise DriverError("no heartbeat was heard. It may have none until a daemon sets it up.")


class _Drive(_Plain):
    """The state machine is walked towards "operation enabled" only while we are enabling it."""

    def __init__(self, node: Node, ready_s: float) -> None:
        super().__init__(node, ready_s)
        node.outgoing[_CONTROLWORD] = State402.CW_DISABLE_VOLTAGE
        node.incoming.setdefault(_STATUSWORD, (0, 0))
        self._may_reset = False

    def _not_ready(self, now_ns: int) -> str | None:
        node = self._node
        word, heard_ns = node.incoming[_STATUSWORD]
        states = [
            name for name, (mask, bits) in State402.SW_MASK.items() if int(word) & mask == bits
        ]
        state = states[0] if states else "an unknown state"
        if heard_ns is not None and now_ns - heard_ns > node.timeout_ns:
            return f"{node.name} sends no statusword. Check that there is a SYNC."
        if self.state is State.ENABLING:
            resets = self._may_reset and state == "FAULT"
            self._may_reset &= state not in _TOWARDS_ENABLED
            asked_for = node.outgoing[_CONTROLWORD]
            node.outgoing[_CONTROLWORD] = _FAULT_RESET if resets else _TOWARDS_ENABLED.get(state, 0)
            if state == _ENABLED and asked_for != State402.CW_OPERATION_ENABLED:
                node.outgoing[_CONTROLWORD], state = asked_for, "about to be disabled"
        if state == _ENABLED:
            return None
        text = f"{node.name} is in {state} (statusword {int(word):#06x})."
        return f"{text} {node.emergency}" if node.emergency else text

    def _enable(self, asked: bool, now_ns: int) -> None:
        self._may_reset = asked

    def _disable(self) -> None:
        self._node.outgoing[_CONTROLWORD] = State402.CW_DISABLE_VOLTAGE

    def disable_and_wait(self) -> None:
        self._disable()
        self._node.write_and_wait(_CONTROLWORD)


class ObjectActuator(Switched):
    """A node's PDOs leave when the last of its actuators is written."""

    def __init__(self, options: ObjectActuatorOptions, context: Context, name: str) -> None:
        self._node = node = _node_of(options, context)
        with under_key("mode" if options.mode else "object"):
            if options.mode:
                node.settings[_MODE], target = _MODES[options.mode]
                for index, _ in (_CONTROLWORD, _STATUSWORD, _MODE):
                    node.find(index)
                exponent = math.ceil(math.log10(context.period_s / 255))
                node.hints[_PERIOD_VALUE] = round(context.period_s / 10**exponent)
                node.hints[_PERIOD_EXPONENT] = exponent
            found = node.find(target if options.mode else options.object or "")
            self._variable = variable = _writable(found)
        self._key, node.last_writer = (variable.index, variable.subindex), self
        node.outgoing[self._key] = 0
        kind = _Drive if options.mode else _Plain
        self._device = context.share((kind, node), lambda: kind(node, options.ready_s))

    @property
    def devices(self) -> list[Device]:
        return [self._device]

    def write(self, value: float) -> float:
        self._node.outgoing[self._key] = raw = _nearest(self._variable, value)
        if self._node.last_writer is self:
            self._node.transmit()
        return raw

    def confirm(self) -> None:
        self._node.write_and_wait(self._key)
