"""The protocol's timing: the window, the worst case, and every timeout in ticks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

from ebse_can.network.model import Network
from ebse_can.wire.frame import frame_ns
from ebse_can.wire.messages import Kind, Message

NEVER = -(1 << 62)  # a tick, or a time, before all others
LEAD_TICKS = 2  # how far a frame's tick may be ahead of the receiver's
SETTLED_TICKS = 4  # check values and resets look this far back
SETPOINT_LEAD_TICKS = 4  # a set-point takes effect this long after its frame's tick
MASTER_EXTRA_FRAMES = 1  # the master also sends the time

_HEARTBEAT_S, _MIN_HEARTBEAT_TICKS = 0.7, 10
_PROBE_S, _MIN_PROBE_TICKS = 0.25, 8
_SYNC_S = 1.0
_SNAPSHOT_S, _MIN_SNAPSHOT_TICKS = 5.0, 60
_MOST_HOUSEKEEPING_FRAMES = 4
_COMFORTABLE_LOAD = 0.7
_MARGIN_OF_TICK, _LONGEST_MARGIN_NS = 0.12, 20_000_000
_LEAN_FACTOR = 8
_WINDOW_FRAMES, _OVERBOOKED_MARGIN_OF_TICK = 4, 0.06
_RETRY_TICKS, _LATE_TICKS = 2, 2
_QUEUE_TICKS, _LEAST_QUEUE_NS = 3, 50_000_000
_SYNC_BACK_OFF, _QUICK_SYNC_BACK_OFF = 24, 4
# Shares of an overbooked bus. In any second: all housekeeping, and the agents' own part of that.
_CEILING, _AGENTS_SHARE = 0.49, 0.28
# From tick to tick: regular heartbeats, extra ones, and a state.
_HEARTBEAT_SHARE, _EXTRA_HEARTBEAT_SHARE, _STATE_SHARE = 0.12, 0.3, 0.4
_SLOWEST_STATE_SHARE = 0.2  # the history is long enough for a state at this rate
_MOST_SYNCS_A_SECOND, _MOST_SYNC_SHARE = 15, 0.04
_LEAST_EXTRAS, _MOST_STATE_FRAMES_A_TICK = 2, 8
_GRACE_TIMEOUTS, _SYNCS_TO_TAKE_TIME = 3, 4


class Quotas(NamedTuple):
    """The most frames in any one second. docs/protocol.md says how they add up to the ceiling."""

    heartbeats: int  # of each agent: its regular ones
    extras: int  # of each agent: other heartbeats, requests and repairs
    time: int  # of all agents together: sync frames
    state: int  # of all agents together: the frames of resets and snapshots


@dataclass(frozen=True, slots=True)
class Schedule:
    """`allowance` is how many housekeeping frames, repairs included, an agent may send a tick."""

    exact_period: tuple[int, int]  # in nanoseconds, as a numerator and a denominator
    period_ns: int
    window_ns: int
    sample_ns: int  # the most bus time of a tick's measurements, behind one frame in progress
    close_ns: int  # the same for its inputs
    housekeeping_ns: int
    roll_call_ns: int  # in which every agent can send one frame
    frame_ns: int
    allowance: int
    heartbeat_ticks: int
    probe_ticks: int
    sync_ticks: int
    answer_ticks: int
    history_ticks: int
    reset_ticks: int | None
    snapshot_ticks: int
    timeout_ticks: int  # a peer is lost after this long without a heartbeat
    grace_ticks: int  # or after this long, where its heartbeats may well have gone astray
    stale_ticks: int  # a heartbeat that has waited longer is dropped, even of an admitted peer
    patience_ticks: int  # a repair is given up after this long with no progress
    rejoin_ticks: int  # from the end of a fault until all run, agree, and have said so
    queue_ns: int  # a frame of ours is given up after waiting this long for the bus
    late_heartbeat_ns: int  # one that takes longer from its close counts as a late frame
    late_frames_excused: int = 0  # of one sender in a row, before the window counts as too short
    sync_back_off: int = _SYNC_BACK_OFF  # the time since the last newcomer, over the pause in syncs
    retry_ticks: int = _RETRY_TICKS  # a request is repeated after this long
    late_ticks: int = _LATE_TICKS  # a heartbeat that takes longer shows that the bus is busy
    sync_gap_ticks: int = 1  # the least between two sync frames
    quotas: Quotas | None = None  # on a plain bus, the allowance is the only limit
    check_lag_ticks: int = SETTLED_TICKS  # a heartbeat's check value is of this long ago
    keep_alives: int = 0  # how many heartbeats in a row a keep-alive may stand in for
    # These are 0 unless the bus is overbooked.
    drain_ticks: int = 0  # for a frame of every agent to get through
    spacing_ticks: int = 0  # an agent's turn for an extra heartbeat comes this often
    join_ticks: int = 0  # it takes this long to hear every peer
    transfer_ticks: int = 0  # from the start of one state to that of the next, at the least

    @property
    def overbooked(self) -> bool:
        return self.drain_ticks > 0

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
    close_ns = sum(frame_ns(m.length, file.bus) for m in worst if m.kind >= Kind.INPUT)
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
    schedule = Schedule(
        exact_period=period.as_integer_ratio(),
        period_ns=round(period),
        window_ns=round(window_ns),
        sample_ns=sample_ns,
        close_ns=close_ns,
        housekeeping_ns=housekeeping_ns(allowance),
        roll_call_ns=housekeeping_ns(allowance) // allowance,
        frame_ns=slot_ns,
        allowance=allowance,
        heartbeat_ticks=heartbeat,
        probe_ticks=probe,
        sync_ticks=max(heartbeat, round(_SYNC_S * rate)),
        answer_ticks=transfer + probe,
        history_ticks=SETTLED_TICKS + 2 * transfer + heartbeat + 3 * probe,
        reset_ticks=int(reset) if reset else None,
        snapshot_ticks=max(_MIN_SNAPSHOT_TICKS, round(_SNAPSHOT_S * rate), 20 * transfer),
        timeout_ticks=heartbeat + probe,
        grace_ticks=heartbeat + probe,
        stale_ticks=probe,
        patience_ticks=probe,
        # A silent peer is given up, and then one round is lost to the fault and one succeeds.
        rejoin_ticks=heartbeat + probe + 2 * (SETTLED_TICKS + 2 * transfer + probe),
        queue_ns=max(_QUEUE_TICKS * round(period), _LEAST_QUEUE_NS),
        late_heartbeat_ns=round(window_ns) + close_ns + housekeeping_ns(allowance),
    )
    if file.bus.overbook:
        schedule = _overbooked(schedule, network, state)
    if file.protocol.lean:
        schedule = replace(
            schedule,
            keep_alives=_LEAN_FACTOR - 1,
            sync_back_off=_QUICK_SYNC_BACK_OFF,
            sync_ticks=_LEAN_FACTOR * schedule.sync_ticks,
            snapshot_ticks=_LEAN_FACTOR * schedule.snapshot_ticks,
        )
    return schedule


def _overbooked(plain: Schedule, network: Network, state: Message) -> Schedule:
    """The window fits a few corrections, and each kind of housekeeping a share of the bus."""
    protocol, agents = network.file.protocol, len(network.agents)
    frames_a_tick = plain.period_ns / plain.frame_ns
    sample_ns = (min(agents, _WINDOW_FRAMES) + 1) * plain.frame_ns
    margin_ns = min(_OVERBOOKED_MARGIN_OF_TICK * plain.period_ns, _LONGEST_MARGIN_NS)
    window_ns = round(min(sample_ns + margin_ns, 0.9 * plain.period_ns))
    heartbeat = plain.heartbeat_ticks
    if protocol.heartbeat_s is None:
        heartbeat = max(heartbeat, math.ceil(agents / (_HEARTBEAT_SHARE * frames_a_tick)))
    drain = math.ceil(agents / frames_a_tick)
    probe = max(plain.probe_ticks, 3 * drain)
    pages = len(state.pages)
    slowest = max(1, min(int(_SLOWEST_STATE_SHARE * frames_a_tick), _MOST_HOUSEKEEPING_FRAMES))
    transfer = math.ceil(1.5 * (pages + 1) / slowest)
    # With many receivers someone misses nearly every heartbeat, so only a second miss counts.
    timeout = 2 * heartbeat + probe
    quotas = _quotas(network, heartbeat, state)
    allowance = max(1, min(int(_STATE_SHARE * frames_a_tick), _MOST_STATE_FRAMES_A_TICK))
    sync_gap = math.ceil(network.rate_hz / max(quotas.time - 1, 1))
    spacing = math.ceil(agents / (_EXTRA_HEARTBEAT_SHARE * frames_a_tick))
    join, between_states = (
        heartbeat + drain,
        math.ceil((pages + 1) / quotas.state * network.rate_hz),
    )
    steps_to_rejoin = (
        max(join, between_states),  # to choose a master, or wait out the last state
        _SYNCS_TO_TAKE_TIME * sync_gap,
        join + 2 * SETTLED_TICKS,
        max(math.ceil((pages + 1) / allowance), between_states),
        spacing + heartbeat,  # to say that it runs, and then that it has settled
    )
    return replace(
        plain,
        window_ns=plain.window_ns if protocol.window_s else window_ns,
        housekeeping_ns=(slowest * agents + MASTER_EXTRA_FRAMES) * plain.frame_ns,
        roll_call_ns=2 * (agents + MASTER_EXTRA_FRAMES) * plain.frame_ns,
        allowance=allowance,
        heartbeat_ticks=heartbeat,
        probe_ticks=probe,
        timeout_ticks=timeout,
        grace_ticks=_GRACE_TIMEOUTS * timeout,
        stale_ticks=timeout,
        patience_ticks=heartbeat + probe,
        retry_ticks=_RETRY_TICKS + drain,
        late_ticks=_LATE_TICKS + drain,
        rejoin_ticks=sum(steps_to_rejoin),
        queue_ns=probe * plain.period_ns,
        late_heartbeat_ns=-NEVER,
        late_frames_excused=1,
        sync_back_off=_QUICK_SYNC_BACK_OFF,
        sync_gap_ticks=sync_gap,
        quotas=quotas,
        sync_ticks=max(heartbeat, plain.sync_ticks),
        answer_ticks=transfer + probe,
        history_ticks=SETTLED_TICKS + max(timeout, transfer + probe) + 2 * probe,
        snapshot_ticks=max(
            _MIN_SNAPSHOT_TICKS, round(_SNAPSHOT_S * network.rate_hz), 20 * transfer
        ),
        check_lag_ticks=heartbeat + probe,
        drain_ticks=drain,
        spacing_ticks=spacing,
        join_ticks=join,
        transfer_ticks=between_states,
    )


def _quotas(network: Network, heartbeat_ticks: int, state: Message) -> Quotas:
    """The state gets what the others leave below the ceiling."""
    agents, bus = len(network.agents), network.file.bus
    frames_a_second = 1e9 / frame_ns(8, bus)
    heartbeats = int(network.rate_hz / heartbeat_ticks) + 1
    extras = max(int(_AGENTS_SHARE * frames_a_second / agents) - heartbeats, _LEAST_EXTRAS)
    time = min(_MOST_SYNCS_A_SECOND, int(_MOST_SYNC_SHARE * frames_a_second)) + 1
    taken = (agents * (heartbeats + extras) + time) / frames_a_second
    left = max(_CEILING - taken, _CEILING - _AGENTS_SHARE - _MOST_SYNC_SHARE)
    return Quotas(heartbeats, extras, time, max(2, int(left * 1e9 / frame_ns(state.length, bus))))
