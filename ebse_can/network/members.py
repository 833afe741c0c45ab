"""Names, channels and who owns them. Errors name the place; `build` adds the file."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from ebse_can.errors import InputError, suggest
from ebse_can.network.model import Channel, Group, Member
from ebse_can.network.schema import ChannelTable, InputTable, NetworkFile, OutputTable

MAX_SIGNAL_BITS = 40
_RANGE_SLACK = 1e-6  # of a count: 0.6 / 1e-5 is just under 60000 in floating point


def check_names(file: NetworkFile) -> None:
    model = file.model
    require_unique("name", ((f"model.states[{i}]", s.name) for i, s in enumerate(model.states)))
    require_unique(
        "name",
        [(f"model.outputs[{i}]", each.name) for i, each in enumerate(model.outputs)]
        + [(f"model.inputs[{i}]", each.name) for i, each in enumerate(model.inputs)],
    )
    require_unique("name", ((f"agents[{i}]", each.name) for i, each in enumerate(file.agents)))
    require_unique("id", ((f"agents[{i}]", each.id) for i, each in enumerate(file.agents)))
    for i, agent in enumerate(file.agents):
        if agent.name in ("true", "central"):
            raise InputError(f"agents[{i}].name: traces use {agent.name!r}. Choose another name.")
    if all(agent.firmware for agent in file.agents):
        raise InputError("agents: firmware never leads. Keep one agent on a Linux board.")
    states = [state.name for state in model.states]
    if "tick" in states:
        raise InputError("model.states: result files use 'tick'. Choose another name.")
    for name in file.trigger.tolerance:
        if name not in states:
            raise InputError(f"trigger.tolerance: no state {name!r}. {suggest(name, states)}")
    if file.trigger.rule == "budget" and not file.trigger.tolerance:
        raise InputError("trigger.tolerance: no state is limited. Give a tolerance for one.")
    if file.trigger.rule != "budget" and file.trigger.tolerance:
        raise InputError('trigger.tolerance: only the budget rule uses it. Add rule = "budget".')
    if file.safety.latch and not file.controller:
        raise InputError("safety.latch: there is no controller to start. Add one, or remove it.")
    for key in ("starts", "stops"):
        if getattr(file.simulation, key) and not file.safety.latch:
            raise InputError(f"simulation.{key}: it is for safety.latch. Add that, or remove it.")
    if file.bus.overbook and file.protocol.lean:
        raise InputError(
            "protocol.lean: an overbooked bus has its own way of saving on housekeeping. Remove it."
        )
    if file.bus.overbook and file.trigger.rule != "budget":
        raise InputError(
            "bus.overbook: it needs the budget rule, under which what is not sent now can be sent "
            'later. Add [trigger] with rule = "budget" and a tolerance.'
        )


def require_unique(key: str, entries: Iterable[tuple[str, object]]) -> None:
    seen: dict[object, str] = {}
    for place, value in entries:
        if value in seen:
            raise InputError(
                f"{place}.{key}: {value!r} is repeated: {seen[value]} has it too. "
                f"Give each its own {key}."
            )
        seen[value] = place


def make_channels(place: str, tables: Sequence[ChannelTable]) -> tuple[Channel, ...]:
    return tuple(make_channel(f"{place}[{i}] ({t.name})", t) for i, t in enumerate(tables))


def make_inputs(file: NetworkFile) -> tuple[Channel, ...]:
    """With no controller, every input is measured."""
    tables = file.model.inputs
    return tuple(
        replace(channel, measured=table.measured or not file.controller)
        for channel, table in zip(make_channels("model.inputs", tables), tables, strict=True)
    )


def make_channel(place: str, table: ChannelTable) -> Channel:
    (bottom, top), step = table.range, table.resolution
    if top <= bottom:
        raise InputError(f"{place}: range {table.range} is empty. Write it as [lowest, highest].")
    if (top - bottom) / step >= 2**MAX_SIGNAL_BITS - 1 or max(top, -bottom) / step > 2**52:
        raise InputError(
            f"{place}: range and resolution need more than {MAX_SIGNAL_BITS} bits. "
            "Narrow the range or coarsen the resolution."
        )
    low, high = math.ceil(bottom / step - _RANGE_SLACK), math.floor(top / step + _RANGE_SLACK)
    if high <= low:
        raise InputError(f"{place}: resolution {step} is coarser than the range. Make it finer.")
    safe = table.safe if isinstance(table, InputTable) else None
    if safe is not None and not bottom <= safe <= top:
        raise InputError(f"{place}: safe = {safe} is outside {table.range}. Move it inside.")
    wanted = min(max(table.operating_point if safe is None else safe, bottom), top)
    safe = min(max(round(wanted / step), low), high) * step
    turn = top - bottom if isinstance(table, OutputTable) and table.wraps else 0.0
    return Channel(table.name, table.unit, table.operating_point, step, low, high, safe, turn=turn)


class _Owners:
    """Hands each output, or each input, to exactly one group."""

    def __init__(self, kind: str, tables: Sequence[ChannelTable]) -> None:
        self._kind = kind
        self._index = {table.name: i for i, table in enumerate(tables)}
        self._owner: dict[str, str] = {}

    def claim(self, place: str, names: list[str], threshold: float) -> Group:
        for name in names:
            if name not in self._index:
                raise InputError(
                    f"{place}: unknown {self._kind} {name!r}. {suggest(name, self._index)}"
                )
            if name in self._owner:
                raise InputError(
                    f"{place}: {self._kind} {name!r} is repeated: {self._owner[name]} has it "
                    "too. Keep it in one group."
                )
            self._owner[name] = place
        return Group("+".join(names), tuple(self._index[name] for name in names), threshold)

    def require_all(self, key: str) -> None:
        for name in self._index:
            if name not in self._owner:
                raise InputError(
                    f"model.{self._kind}s: no agent owns {name!r}. "
                    f"Add it to one agent's {key}, or take it out of the model."
                )


def make_members(file: NetworkFile) -> tuple[Member, ...]:
    outputs, inputs = _Owners("output", file.model.outputs), _Owners("input", file.model.inputs)
    ranks = sorted(agent.id for agent in file.agents)
    members = []
    for i, agent in enumerate(file.agents):
        sensors = []
        for j, sensor in enumerate(agent.sensors):
            place = f"agents[{i}].sensors[{j}]"
            if sensor.threshold is None and file.trigger.rule == "paper":
                raise InputError(f"{place}.threshold: the paper's trigger needs one. Add it.")
            group = outputs.claim(place, sensor.outputs, sensor.threshold or 0.0)
            stuck = math.ceil(sensor.stuck_s * file.rate_hz - 1e-9) if sensor.stuck_s else None
            sensors.append(replace(group, every=sensor.every, gate=sensor.gate, stuck_ticks=stuck))
        actuators = tuple(
            inputs.claim(f"agents[{i}].actuators[{j}]", each.inputs, each.threshold)
            for j, each in enumerate(agent.actuators)
        )
        for j, group in enumerate(actuators if file.controller else ()):
            if len({file.model.inputs[k].measured for k in group.channels}) > 1:
                raise InputError(
                    f"agents[{i}].actuators[{j}]: it has both measured and driven inputs. "
                    "Give each kind a group of its own."
                )
        rank = ranks.index(agent.id)
        members.append(Member(agent.name, agent.id, rank, tuple(sensors), actuators))
    outputs.require_all("sensors")
    inputs.require_all("actuators")
    return tuple(sorted(members, key=lambda member: member.rank))


def check_stuck_times(file: NetworkFile) -> None:
    for i, agent in enumerate(file.agents):
        for j, sensor in enumerate(agent.sensors):
            if sensor.stuck_s and sensor.stuck_s * file.rate_hz <= sensor.every + 1e-9:
                raise InputError(
                    f"agents[{i}].sensors[{j}].stuck_s: the group is read every "
                    f"{sensor.every / file.rate_hz:g} s, so two equal readings would fail it. Give "
                    "a time in which a working sensor is sure to change."
                )
