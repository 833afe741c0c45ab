"""Everything that the agents of one network derive from its file, and share."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ebse_can.core.estimation import RULES, CheckValue, Rule
from ebse_can.errors import DesignError, InputError
from ebse_can.network.model import Network
from ebse_can.wire.codec import Codec
from ebse_can.wire.dbc import dbc_string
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


class Protocol:
    rule: Rule
    schedule: Schedule
    worst_case: list[Message]

    def __init__(
        self, network: Network, make_rule: Callable[[Network, Framing], Rule] | None = None
    ) -> None:
        """`make_rule` takes the place of the file's rule, for comparisons."""
        make_rule = make_rule or RULES[network.file.trigger.rule]
        self.network = network
        self.tag, self.short_fingerprint = divmod(network.fingerprint, 1 << 16)
        bus = network.file.bus
        # The tick field must tell apart all the ticks of the history, with room to spare.
        for tick_bits in (8, HEARTBEAT_TICK_BITS):
            framing = Framing(tick_bits, 512 if bus.fd else 64)
            self.rule = rule = make_rule(network, framing)
            self.housekeeping = housekeeping_messages(network, framing)
            self.worst_case = rule.worst_case(self.cost_ns) + rule.inputs.worst_case(self.cost_ns)
            self.schedule = make_schedule(
                network, self.worst_case, self.housekeeping[Kind.STATE][0]
            )
            if self.schedule.history_ticks <= 0.75 * 2**tick_bits:
                break
        else:
            raise InputError(
                f"{network.source}: protocol.heartbeat_s: too many ticks between heartbeats for "
                "a frame's tick to stay unambiguous. Shorten it."
            )
        self.tick_mask = (1 << tick_bits) - 1
        self.by_id = self._assign_ids()

    def cost_ns(self, message: Message) -> int:
        return frame_ns(message.length, self.network.file.bus)

    def _assign_ids(self) -> dict[int, Message]:
        """Heartbeats count down from the block's end, where agents with another file find them."""
        bus, heartbeats = self.network.file.bus, self.housekeeping[Kind.HEARTBEAT]
        rising = self.rule.messages + self.rule.inputs.messages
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
        return ticks

    def dbc(self) -> str:
        return dbc_string(self.network, list(self.by_id.values()))

    def misfit(self) -> str | None:
        """Why the worst case does not fit in a tick, with the cure; None if it does."""
        schedule, bus = self.schedule, self.network.file.bus
        if schedule.worst_case_load > 1:
            return (
                f"bus.bitrate: in the worst case one tick needs {schedule.worst_case_load:.0%} of "
                f"the bus at {bus.bitrate:.0f} bit/s. Raise the bit rate, lower rate_hz, "
                "coarsen resolutions, or use CAN FD."
            )
        longest_ns = schedule.period_ns - schedule.close_ns
        if not min(schedule.sample_ns, 0.9 * schedule.period_ns) <= schedule.window_ns < longest_ns:
            return (
                f"protocol.window_s: {schedule.window_ns / 1e9:g} s does not fit. Choose from "
                f"{schedule.sample_ns / 1e9:.6f} to {longest_ns / 1e9:.6f} s, or remove the key."
            )
        return None

    def require_fit(self) -> None:
        if problem := self.misfit():
            raise DesignError(f"{self.network.source}: {problem}")
