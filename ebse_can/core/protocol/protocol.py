"""Everything that the agents of one network derive from its file, and share."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ebse_can.core.estimation import CheckValue, RecoveryPlan, Rule, rule_of
from ebse_can.core.protocol.expected import assumed_noise, expect
from ebse_can.errors import DesignError, InputError
from ebse_can.network.model import Network
from ebse_can.wire.codec import Codec
from ebse_can.wire.frame import frame_ns
from ebse_can.wire.messages import (
    HEARTBEAT_TICK_BITS,
    Framing,
    Kind,
    Message,
    housekeeping_messages,
)
from ebse_can.wire.schedule import Schedule, make_schedule

ID_BLOCK = 256
_SETTLED_FRACTION = 0.01
_MOST_SETTLING_TICKS = 1 << 20
_EXPECTING_TICKS = 300
MOST_EXPECTED_LOAD = 0.7


class Protocol:
    rule: Rule
    schedule: Schedule
    worst_case: list[Message]

    def __init__(
        self, network: Network, make_rule: Callable[[Network, Framing], Rule] | None = None
    ) -> None:
        """`make_rule` takes the place of the file's rule, for comparisons."""
        make_rule = make_rule or rule_of(network)
        self.network = network
        self.tag, self.short_fingerprint = divmod(network.fingerprint, 1 << 16)
        bus = network.file.bus
        # The tick field must tell apart all the ticks of the history, with room to spare.
        for tick_bits in (8, HEARTBEAT_TICK_BITS):
            framing = Framing(tick_bits, 512 if bus.fd else 64)
            self.rule = rule = make_rule(network, framing)
            self.housekeeping = housekeeping_messages(network, framing)
            self._plan(rule.worst_case(self.cost_ns))
            # The window of a network that fits as it is must stay what released boards use.
            if self.schedule.worst_case_load > 1:
                self._plan(rule.reachable_worst_case(self.cost_ns))
            if self.schedule.history_ticks <= 0.75 * 2**tick_bits:
                break
        else:
            raise InputError(
                f"{network.source}: protocol.heartbeat_s: too many ticks between heartbeats for "
                "a frame's tick to stay unambiguous. Shorten it."
            )
        self.tick_mask = (1 << tick_bits) - 1
        self.by_id = self._assign_ids()

    def _plan(self, after_sampling: list[Message]) -> None:
        rule, state = self.rule, self.housekeeping[Kind.STATE][0]
        at_close = rule.inputs.worst_case(self.cost_ns) + rule.setpoints.messages
        self.worst_case = after_sampling + at_close
        self.schedule = make_schedule(self.network, self.worst_case, state)

    def cost_ns(self, message: Message) -> int:
        return frame_ns(message.length, self.network.file.bus)

    def _assign_ids(self) -> dict[int, Message]:
        """Heartbeats count down from the block's end, where agents with another file find them."""
        bus, heartbeats = self.network.file.bus, self.housekeeping[Kind.HEARTBEAT]
        rising = self.rule.messages + self.rule.inputs.messages + self.rule.setpoints.messages
        rising += [
            m for kind, ms in self.housekeeping.items() if kind is not Kind.HEARTBEAT for m in ms
        ]
        size = ID_BLOCK * math.ceil((len(rising) + len(heartbeats)) / ID_BLOCK)
        limit = 1 << (29 if bus.extended_ids else 11)
        size = min(size, limit - bus.first_id)
        if size < len(rising) + len(heartbeats):
            raise InputError(
                f"{self.network.source}: bus.first_id: the network needs "
                f"{len(rising) + len(heartbeats)} IDs, which do not fit from {bus.first_id:#x} "
                f"to {limit - 1:#x}. Lower first_id, or set bus.extended_ids = true."
            )
        self.ids = range(bus.first_id, bus.first_id + size)
        for message, number in zip(rising, self.ids, strict=False):
            message.id = number
        for message, number in zip(heartbeats, reversed(self.ids), strict=False):
            message.id = number
        return {message.id: message for message in rising + heartbeats[::-1]}

    @cached_property
    def codec(self) -> Codec:
        return Codec(list(self.by_id.values()))

    @cached_property
    def check(self) -> CheckValue:
        return CheckValue(self.network)

    @cached_property
    def settling_ticks(self) -> int:
        """How long the observer takes to forget all but 1% of an upset, in any state."""
        units = np.array(self.check.units)
        dynamics = self.network.error_dynamics * units / units[:, None]
        power, ticks = dynamics, 1
        while np.abs(power).sum(axis=1).max() > _SETTLED_FRACTION and ticks < _MOST_SETTLING_TICKS:
            stride = max(1, ticks // 16)
            power, ticks = power @ np.linalg.matrix_power(dynamics, stride), ticks + stride
        return ticks * len(self.network.cycle)

    @property
    def snapshot_s(self) -> float:
        """How often a listener can pick up the estimate: from a reset, or else a snapshot."""
        return (self.schedule.reset_ticks or self.schedule.snapshot_ticks) / self.network.rate_hz

    @cached_property
    def heal_ticks(self) -> int:
        """From the end of a long fault until all have the guarantee. It is an estimate from above,
        for a remainder of 10,000 bounds, and the fault schedules are held to it."""
        return self.schedule.rejoin_ticks + 2 * self.settling_ticks

    @cached_property
    def housekeeping_ceiling(self) -> float:
        """The largest share of any second that housekeeping and repairs can take."""
        schedule, bus = self.schedule, self.network.file.bus
        if (quotas := schedule.quotas) is None:
            return schedule.housekeeping_ns / schedule.period_ns
        agents = len(self.network.agents) * (quotas.heartbeats + quotas.extras)
        state_ns = self.cost_ns(self.housekeeping[Kind.STATE][0])
        return ((agents + quotas.time) * frame_ns(8, bus) + quotas.state * state_ns) / 1e9

    @cached_property
    def recovery_plan(self) -> RecoveryPlan:
        return RecoveryPlan(self.rule, self.check.units)

    @cached_property
    def housekeeping_load(self) -> float:
        """The mean share of the bus for heartbeats, time, and resets or snapshots."""
        schedule, agents = self.schedule, len(self.network.agents)
        cost_ns = {kind: self.cost_ns(messages[0]) for kind, messages in self.housekeeping.items()}
        beats_ns = cost_ns[Kind.HEARTBEAT] + schedule.keep_alives * cost_ns.get(Kind.KEEP_ALIVE, 0)
        steps = agents + 1 if schedule.reset_ticks and not schedule.overbooked else 1
        pages = len(self.housekeeping[Kind.STATE][0].pages)
        round_ns = steps * cost_ns[Kind.ROUND] + pages * cost_ns[Kind.STATE]
        return (
            agents * beats_ns / (1 + schedule.keep_alives) / schedule.heartbeat_ticks
            + cost_ns[Kind.SYNC] / schedule.sync_ticks
            + round_ns / (schedule.reset_ticks or schedule.snapshot_ticks)
        ) / schedule.period_ns

    @cached_property
    def expected_load(self) -> float:
        """The mean share of the bus under the noise that the observer is designed for."""
        noise = assumed_noise(self.network, or_simulated=False)
        frames = expect(self.rule, noise, _EXPECTING_TICKS).frames
        data_ns = sum(self.cost_ns(message) * rate for message, rate in frames.items())
        return data_ns / self.schedule.period_ns + self.housekeeping_load

    def dbc(self) -> str:
        from ebse_can.wire.dbc import dbc_string  # noqa: PLC0415 (a daemon does without cantools)

        return dbc_string(self.network, list(self.by_id.values()))

    def misfit(self) -> str | None:
        """Why the network does not fit on its bus, with the cure; None if it does."""
        schedule, bus = self.schedule, self.network.file.bus
        if bus.overbook:
            if self.expected_load > MOST_EXPECTED_LOAD:
                return (
                    f"bus.bitrate: the expected load is {self.expected_load:.0%} of the bus at "
                    f"{bus.bitrate:.0f} bit/s, and the most is {MOST_EXPECTED_LOAD:.0%}. Widen "
                    "trigger.tolerance, raise the bit rate, lower rate_hz, or use CAN FD."
                )
            shortest_ns, longest_ns = 2 * schedule.frame_ns, schedule.period_ns
        elif schedule.worst_case_load > 1:
            return (
                f"bus.bitrate: in the worst case one tick needs {schedule.worst_case_load:.0%} of "
                f"the bus at {bus.bitrate:.0f} bit/s. Raise the bit rate, lower rate_hz, "
                "coarsen resolutions, or use CAN FD. Or admit it on its expected load, with "
                "bus.overbook = true and the budget rule."
            )
        else:
            shortest_ns, longest_ns = schedule.sample_ns, schedule.period_ns - schedule.close_ns
        if not min(shortest_ns, 0.9 * schedule.period_ns) <= schedule.window_ns < longest_ns:
            return (
                f"protocol.window_s: {schedule.window_ns / 1e9:g} s does not fit. Choose from "
                f"{shortest_ns / 1e9:.6f} to {longest_ns / 1e9:.6f} s, or remove the key."
            )
        return None

    def require_fit(self) -> None:
        if problem := self.misfit():
            raise DesignError(f"{self.network.source}: {problem}")
