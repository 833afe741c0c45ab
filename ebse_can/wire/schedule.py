"""The protocol's timing: the window, the worst case, and every timeout in ticks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from ebse_can.network.model import Network
from ebse_can.wire.frame import frame_ns
from ebse_can.wire.messages import Kind, Message

NEVER = -(1 << 62)  # a tick, or a time, before all others
LEAD_TICKS = 2  # how far a frame's tick may be ahead of the receiver's
SETTLED_TICKS = 4  # check values and resets look this far back
MASTER_EXTRA_FRAMES = 1  # the master also sends the time

_HEARTBEAT_S, _MIN_HEARTBEAT_TICKS = 0.7, 10
_PROBE_S, _MIN_PROBE_TICKS = 0.25, 8
_SYNC_S = 1.0
_SNAPSHOT_S, _MIN_SNAPSHOT_TICKS = 5.0, 60
_MOST_HOUSEKEEPING_FRAMES = 4
_COMFORTABLE_LOAD = 0.7
_MARGIN_OF_TICK, _LONGEST_MARGIN_NS = 0.12, 20_000_000


@dataclass(frozen=True, slots=True)
class Schedule:
    """`allowance` is how many housekeeping frames, repairs included, an agent may send a tick."""

    exact_period: tuple[int, int]  # in nanoseconds, as a numerator and a denominator
    period_ns: int
    window_ns: int
    sample_ns: int  # the most bus time of a tick's measurements, behind one frame in progress
    close_ns: int  # the same for its inputs
    housekeeping_ns: int
    frame_ns: int
    allowance: int
    heartbeat_ticks: int
    probe_ticks: int
    sync_ticks: int
    answer_ticks: int
    history_ticks: int
    reset_ticks: int | None
    snapshot_ticks: int

    @property
    def timeout_ticks(self) -> int:
        """A peer is lost after this long without a heartbeat."""
        return self.heartbeat_ticks + self.probe_ticks

    @property
    def worst_case_load(self) -> float:
        return (self.sample_ns + self.close_ns + self.housekeeping_ns) / self.period_ns

    def start_ns(self, tick: int) -> int:
        """When a tick starts on the network's clock. Exact, so that no error accumulates."""
        nanoseconds, ticks = self.exact_period
        return -(-tick * nanoseconds // ticks)

    def tick_at(self, network_ns: int) -> int:
        nanoseconds, ticks = self.exact_period
        return network_ns * ticks // nanoseconds


def unwrap(low: int, mask: int, arrival: int) -> int:
    """The latest tick with these low bits that is at most LEAD_TICKS after the frame's arrival."""
    latest = arrival + LEAD_TICKS
    return latest - ((latest - low) & mask)


def make_schedule(network: Network, worst: Sequence[Message], state: Message) -> Schedule:
    """`worst` is the costliest set of data messages in one tick; `state` is any STATE message."""
    file, rate = network.file, network.rate_hz
    period = 10**9 / Fraction(repr(rate))
    slot_ns = frame_ns(max(8, state.length), file.bus)
    close_ns = sum(frame_ns(m.length, file.bus) for m in worst if m.kind is Kind.INPUT)
    sample_ns = sum(frame_ns(m.length, file.bus) for m in worst) - close_ns + slot_ns

    def housekeeping_ns(allowance: int) -> int:
        return (allowance * len(network.agents) + MASTER_EXTRA_FRAMES) * slot_ns

    spare_ns = _COMFORTABLE_LOAD * period - sample_ns - close_ns
    options = range(_MOST_HOUSEKEEPING_FRAMES, 1, -1)
    allowance = next((each for each in options if housekeeping_ns(each) <= spare_ns), 1)
    slack_ns = period - sample_ns - close_ns - housekeeping_ns(allowance)
    margin_ns = max(0, min(_MARGIN_OF_TICK * period, _LONGEST_MARGIN_NS, float(slack_ns)))
    window_ns = min(sample_ns + margin_ns, 0.9 * period)
    if file.protocol.window_s is not None:
        window_ns = file.protocol.window_s * 1e9

    heartbeat = max(_MIN_HEARTBEAT_TICKS, round(_HEARTBEAT_S * rate))
    if file.protocol.heartbeat_s is not None:
        heartbeat = max(2, round(file.protocol.heartbeat_s * rate))
    probe = max(_MIN_PROBE_TICKS, round(_PROBE_S * rate))
    # Heartbeats and repairs take their part of the allowance while a state is being sent.
    transfer = math.ceil(1.5 * (len(state.pages) + 1) / allowance)
    reset = file.reset.period_s and max(1, round(file.reset.period_s * rate))
    return Schedule(
        exact_period=period.as_integer_ratio(),
        period_ns=round(period),
        window_ns=round(window_ns),
        sample_ns=sample_ns,
        close_ns=close_ns,
        housekeeping_ns=housekeeping_ns(allowance),
        frame_ns=slot_ns,
        allowance=allowance,
        heartbeat_ticks=heartbeat,
        probe_ticks=probe,
        sync_ticks=max(heartbeat, round(_SYNC_S * rate)),
        answer_ticks=transfer + probe,
        history_ticks=SETTLED_TICKS + 2 * transfer + heartbeat + 3 * probe,
        reset_ticks=int(reset) if reset else None,
        snapshot_ticks=max(_MIN_SNAPSHOT_TICKS, round(_SNAPSHOT_S * rate), 20 * transfer),
    )
