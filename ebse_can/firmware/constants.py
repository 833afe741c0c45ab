"""One agent's constants: the macros of ebse_network.h, and the tables of ebse_network.c."""

import math

from ebse_can.core.protocol import Protocol
from ebse_can.firmware.c_text import Item, Tables, enumerators
from ebse_can.firmware.limits import exact_period_us
from ebse_can.firmware.margins import Margins
from ebse_can.firmware.matrices import add_matrices
from ebse_can.firmware.message_tables import add_messages
from ebse_can.network.model import Channel, Group, Member
from ebse_can.wire.messages import Kind
from ebse_can.wire.schedule import SETTLED_TICKS

_NOTE = "/* Written by `ebse-can firmware`. Write it anew when the network file changes. */\n"
_TICKS = (
    *("heartbeat", "probe", "timeout", "grace", "stale", "late", "patience", "retry", "history"),
    *("sync", "sync_gap", "check_lag", "join", "spacing"),
)
_MOST_EXTRAS, _CHECKPOINT_TICKS, _TICKS_AHEAD = 16, 4, 8
_LEAST_FRAMES, _MOST_FRAMES = 256, 0xFFF0
_LONGEST_PACE_NS = 20_000_000


class Constants:
    """`macros` are named without their EBSE_."""

    def __init__(self, protocol: Protocol, member: Member, double: bool) -> None:
        self._protocol, self._network, self._member = protocol, protocol.network, member
        self.tables = Tables(double)
        self._margins = Margins(protocol, member)
        driven, read = self._network.split_inputs(member)
        self._own_inputs = driven + read
        self.macros: dict[str, float] = {"DOUBLE": int(double), "COMMANDS": len(driven)}
        self._add_sizes()
        self._add_timing()
        self.macros |= add_matrices(self.tables, protocol, member)
        self._add_channels()
        self._add_groups()
        self._add_setpoints()
        self._add_margins()
        self.macros |= add_messages(self.tables, protocol, member)
        self._add_buffers()

    def _add_sizes(self) -> None:
        network, protocol, file = self._network, self._protocol, self._network.file
        is_budget = file.trigger.rule == "budget"
        self.macros |= {
            "BITRATE": round(file.bus.bitrate),
            "FD": int(file.bus.fd),
            "DATA_BITRATE": round(file.bus.data_bitrate or 0),
            "EXTENDED_IDS": int(file.bus.extended_ids),
            "FIRST_ID": protocol.ids.start,
            "ID_COUNT": len(protocol.ids),
            "TAG": protocol.tag,
            "PRINT": protocol.short_fingerprint,
            "RANK": self._member.rank,
            "AGENTS": len(network.agents),
            "STATES": len(network.states),
            "ORDER": len(network.A),
            "OUTPUTS": len(network.outputs),
            "INPUTS": len(network.inputs),
            "READINGS": len(self._member.outputs),
            "OWN_INPUTS": len(self._own_inputs),
            "CYCLE": len(network.cycle),
            "BUDGET": int(is_budget),
            "PREDICTS_INPUTS": int(is_budget and network.F is not None),
            "OVERBOOKED": int(file.bus.overbook),
            "LATCH": int(file.safety.latch),
            "REPAIRS": int(file.protocol.repair),
            "RESETS_ON_DEMAND": int(file.reset.on_demand),
        }
        followers = network.followers | {self._member.rank}
        agents = [(each.speaks, each.rank in followers) for each in network.agents]
        self.tables.add("ebse_agent", "ebse_agents", agents, 2)

    def _add_timing(self) -> None:
        network, schedule = self._network, self._protocol.schedule
        period_us, quotas = exact_period_us(network), schedule.quotas
        pace_ns = max(min(schedule.period_ns, _LONGEST_PACE_NS), schedule.roll_call_ns)
        self.macros |= {f"{n}_ticks".upper(): getattr(schedule, f"{n}_ticks") for n in _TICKS}
        self.macros |= {
            "SAFE_AFTER_TICKS": int(min(network.file.safety.after_s * network.rate_hz, 2**59)),
            "EXACT_US": period_us.numerator,
            "EXACT_TICKS": period_us.denominator,
            "PERIOD_US": round(period_us),
            "WINDOW_US": math.ceil(schedule.window_ns / 1000),
            "FRAME_US": math.ceil(schedule.frame_ns / 1000),
            "QUEUE_US": schedule.queue_ns // 1000,
            "PACE_US": pace_ns // 1000,
            "ALLOWANCE": schedule.allowance,
            "QUOTA_HEARTBEATS": quotas.heartbeats if quotas else 0,
            "QUOTA_EXTRAS": min(quotas.extras, _MOST_EXTRAS) if quotas else 0,
        }

    def _add_channels(self) -> None:
        network, rule, tables = self._network, self._protocol.rule, self.tables
        channels = [*network.outputs, *network.inputs, *(s.channel for s in network.setpoints)]
        tables.add(
            "ebse_channel", "ebse_channels", map(_channel, channels), 6 * tables.real_bytes + 8
        )
        held = [math.nan if each is None else each for each in rule.inputs.at_rest]
        tables.reals("ebse_initial", [*network.x0, *held, *rule.setpoints.initial.state])
        tables.reals("ebse_operating_point", network.operating_point)
        tables.reals("ebse_per_check_unit", 1 / self._protocol.check.all_units)
        tables.reals("ebse_safe", [network.inputs[i].safe for i in self._own_inputs])
        limits = [(float(each.largest), each.state, each.owner) for each in network.offset_limits]
        tables.add("ebse_offset_limit", "ebse_offset_limits", limits, 2 * tables.real_bytes)
        self.macros["OFFSET_LIMITS"] = len(limits)
        budget = getattr(rule, "budgets", {}).get(self._member.rank)
        tables.reals("ebse_limits", budget.limits if budget else [math.inf] * len(network.A))
        tables.reals("ebse_sizes", budget.sizes if budget and network.file.bus.overbook else [])

    def _add_groups(self) -> None:
        network, member, tables = self._network, self._member, self.tables

        def entry(group: Group, own: list[int], threshold: float, gain: float) -> Item:
            members = own.index(group.channels[0]), len(group.channels)
            return members, float(threshold), gain, group.every, min(group.stuck_ticks or 0, 2**30)

        sensors = [
            entry(group, member.outputs, group.threshold, self._margins.of_outputs(group.channels))
            for group in member.sensors
        ]
        inputs = []
        for group in member.actuators:
            least = network.inputs[group.channels[0]].resolution * self.macros["PREDICTS_INPUTS"]
            gain = self._margins.of_inputs(group.channels)
            inputs.append(entry(group, self._own_inputs, group.threshold or least, gain))
        for name, groups in (("sensor", sensors), ("input", inputs)):
            tables.add("ebse_group", f"ebse_{name}_groups", groups, 2 * tables.real_bytes + 16)
            self.macros[f"{name.upper()}_GROUPS"] = len(groups)
        self.macros["WIDE_GROUPS"] = sum(
            len(group.channels) > 1 for group in (*member.sensors, *member.actuators)
        )
        tables.add("uint16_t", "ebse_own_outputs", member.outputs, 2)
        own_inputs = [len(network.outputs) + i for i in self._own_inputs]
        tables.add("uint16_t", "ebse_own_inputs", own_inputs, 2)

    def _add_setpoints(self) -> None:
        network, size = self._network, 3 * self.tables.real_bytes
        ramps = []
        for j, setpoint in enumerate(network.setpoints):
            fastest = max(setpoint.ratios, key=lambda e: abs(e[1]), default=(setpoint.output, 0))
            ramps.append((float(setpoint.step), fastest[1] / network.rate_hz, fastest[0], j))
        places = [(0.0, ratio / network.rate_hz, i, j) for j, i, ratio in network.geared]
        self.tables.add("ebse_ramp", "ebse_ramps", ramps, size)
        self.tables.add("ebse_ramp", "ebse_places", places, size)
        self.macros |= {"SETPOINTS": len(ramps), "PLACES": len(places)}

    def _add_margins(self) -> None:
        margins, driven = self._margins, self._network.split_inputs(self._member)[0]
        by_gap, by_age = margins.by_gap(), margins.room_by_age()
        spans = [(c.high - c.low) * c.resolution for c in (self._network.inputs[i] for i in driven)]
        self.tables.reals("ebse_remainder_per_state", margins.per_state)
        self.tables.reals("ebse_remainder_by_gap", by_gap)
        self.tables.reals("ebse_room_by_age", by_age)
        self.macros |= {
            "GAP_SIZES": len(by_gap),
            "AGE_ROOMS": len(by_age),
            "GAP_GROWTH": margins.growth_after(by_gap),
            "REMAINDER_OF_ACTUATORS": margins.of_inputs(driven, spans),
            "DECAY": float(margins.decay),
            "MOST_TIGHTENING": float(self._protocol.rule.most_tightening),
        }

    def _stored_frames(self, pages: int) -> int:
        """A result is of use only if we still have all frames since its tick.

        So there is room for a slow round on a busy bus, and for a prompt one on the busiest.
        """
        protocol, schedule = self._protocol, self._protocol.schedule
        groups = sum(
            max((1 if self.macros["BUDGET"] else len(each.sensors)) + len(each.actuators), 2)
            for each in self._network.agents
            if each.speaks
        )
        busy = min(len(protocol.worst_case), groups * int(self.macros["CORRECTION_PARTS"]) + 2)
        busiest = sum(not message.is_input for message in protocol.worst_case)
        if schedule.overbooked:
            busy = busiest = min(busy, math.ceil(schedule.period_ns / schedule.frame_ns))
        before = SETTLED_TICKS + 2 * _CHECKPOINT_TICKS
        prompt = 2 * math.ceil((pages + 1) / schedule.allowance) - 1
        frames = max(busy * (before + schedule.answer_ticks), busiest * (before + prompt))
        return int(min(max(frames, _LEAST_FRAMES), _MOST_FRAMES))

    def _add_buffers(self) -> None:
        protocol, schedule = self._protocol, self._protocol.schedule
        pages = len(protocol.housekeeping[Kind.STATE][0].pages)
        kept = schedule.history_ticks + _CHECKPOINT_TICKS
        own = sum(m.sender == self._member.rank for m in protocol.worst_case)
        logged = 32 if schedule.overbooked else max(64, 8 * own, pages + 16)
        self.macros |= {
            "STORED_FRAMES": self._stored_frames(pages),
            "RECORDS": 1 << (kept + _TICKS_AHEAD).bit_length(),
            "CHECKPOINTS": kept // _CHECKPOINT_TICKS + 3,
            "LOGGED_FRAMES": min(1 << (logged - 1).bit_length(), 128),
        }

    def header(self) -> str:
        network, lines = self._network, [_NOTE, "#ifndef EBSE_NETWORK_H", "#define EBSE_NETWORK_H"]
        for what, prefix, names in (
            (
                "ebse_sample's readings",
                "READING",
                [network.outputs[i].name for i in self._member.outputs],
            ),
            ("the inputs", "INPUT", [network.inputs[i].name for i in self._own_inputs]),
            ("ebse_estimate's states", "STATE", network.state_names),
            ("ebse_setpoints' values", "SETPOINT", [each.name for each in network.setpoints]),
            ("the agents", "AGENT", [each.name for each in network.agents]),
        ):
            if names:
                lines += [f"\n/* The places of {what}. */", "enum {"]
                lines += [*enumerators(f"EBSE_AT_{prefix}_", names), "};"]
        lines.append("")
        lines += [f"#define EBSE_{k} {self.tables.text(v)}" for k, v in self.macros.items()]
        return "\n".join([*lines, "", "#endif", ""])

    def source(self) -> str:
        return "\n\n".join([_NOTE + '\n#include "ebse_internal.h"', *self.tables.lines]) + "\n"


def _channel(channel: Channel) -> Item:
    """Counting from near the operating point keeps a float's digits for the deviation."""
    zero = channel.count(channel.operating_point)
    reals = channel.resolution, channel.deviation(zero), channel.operating_point, channel.turn
    ends = channel.deviation(channel.low), channel.deviation(channel.high)
    return *map(float, reals + ends), zero - channel.low, channel.high - channel.low
