"""Admission: founding a network, and keeping out a configuration mismatch or a duplicate node ID.

A *boot-up* is the heartbeat of an agent that is still listening.
"""

from collections import deque
from dataclasses import dataclass

from ebse_can.core.protocol import Protocol
from ebse_can.network.model import Member
from ebse_can.wire.messages import Phase
from ebse_can.wire.payloads import Heartbeat

_LONGEST_PACE_NS = 20_000_000
_QUICK_BOOT_UPS, _QUICK_PACES, _SLOW_BOOT_UP_NS = 6, 3, 500_000_000
_LISTENER_TIMEOUT_NS = 4 * _SLOW_BOOT_UP_NS
_LEAST_PACES, _LEAST_TICKS = 3, 6
_COUNTDOWN_PACES, _LEAST_COUNTDOWN_NS = 10, 150_000_000
_LEAST_APART_NS, _FRAMES_APART = 10_000_000, 20  # twice what a kernel's queue holds


@dataclass
class _Sighting:
    fingerprint: int
    first_ns: int
    last_ns: int
    running: bool
    confirmed: bool  # one frame may be noise, and a burst may be what a dead process left queued


class Admission:
    """`refusal` is set when this agent is the one that must go."""

    def __init__(
        self, protocol: Protocol, member: Member, now_ns: int, wait_s: float, notes: deque[str]
    ) -> None:
        schedule = protocol.schedule
        self._protocol, self._member, self._notes = protocol, member, notes
        # Before there are ticks, we wake at this pace: quickly, but within what the bus carries.
        quick_ns = min(schedule.period_ns, _LONGEST_PACE_NS)
        self.pace_ns = max(quick_ns, schedule.roll_call_ns)
        self.countdown_ns = max(_COUNTDOWN_PACES * self.pace_ns, _LEAST_COUNTDOWN_NS)  # to tick 0
        self._memory_ns = 2 * schedule.timeout_ticks * schedule.period_ns
        self._wait_ns = max(round(wait_s * 1e9), _LEAST_TICKS * schedule.period_ns)
        self._apart_ns = max(
            _LEAST_APART_NS, _FRAMES_APART * schedule.frame_ns + schedule.roll_call_ns
        )
        self._opened_ns = self._boot_up_ns = now_ns
        self._boot_ups = 0
        self._listeners: dict[int, int] = {}
        self._network_ns: int | None = None
        self._mismatched: dict[int, _Sighting] = {}
        self._duplicate: _Sighting | None = None
        self.refusal: str | None = None

    def boot_up_due(self, now_ns: int) -> bool:
        if now_ns < self._boot_up_ns:
            return False
        self._boot_ups += 1
        quick = self._boot_ups < _QUICK_BOOT_UPS or self._network_ns is not None
        self._boot_up_ns = now_ns + (_QUICK_PACES * self.pace_ns if quick else _SLOW_BOOT_UP_NS)
        return True

    def on_peer(self, rank: int, phase: int, stamp_ns: int) -> None:
        """A heartbeat with our fingerprint, while we are listening.

        Followers alone cannot give us their time, so they are no network to wait for.
        """
        if (seen := self._mismatched.get(rank)) and not seen.confirmed:
            seen.running = False  # that one frame with another fingerprint was noise
        if phase == Phase.RUNNING and rank not in self._protocol.network.followers:
            self._network_ns = stamp_ns
        elif phase == Phase.LISTENING:
            if rank not in self._listeners:
                self._boot_up_ns = stamp_ns
            self._listeners[rank] = stamp_ns

    def should_found(self, now_ns: int) -> bool:
        """The listener of lowest rank founds, once all are here or it has waited long enough."""
        if self._network_ns is not None and now_ns - self._network_ns < self._memory_ns:
            return False
        here = [r for r, heard in self._listeners.items() if now_ns - heard < _LISTENER_TIMEOUT_NS]
        rivals = set(here) - self._protocol.network.followers
        if any(rank < self._member.rank for rank in rivals) or self.duplicate_id_heard(now_ns):
            return False
        everyone = len(here) == len(self._protocol.network.agents) - 1
        wait_ns = _LEAST_PACES * self.pace_ns if everyone else self._wait_ns
        return now_ns - self._opened_ns >= wait_ns

    def duplicate_id_heard(self, now_ns: int) -> bool:
        schedule = self._protocol.schedule
        wait_ns = schedule.probe_ticks * schedule.period_ns
        return self._duplicate is not None and now_ns - self._duplicate.last_ns < wait_ns

    def is_mismatched(self, rank: int, now_ns: int) -> bool:
        seen = self._mismatched.get(rank)
        return bool(seen and seen.running and now_ns - seen.last_ns < self._memory_ns)

    def on_mismatch(self, rank: int, heartbeat: Heartbeat, stamp_ns: int, our_side: int) -> None:
        """A heartbeat with another fingerprint. `our_side` counts the running agents with ours."""
        known, fingerprint = self._mismatched.get(rank), heartbeat.fingerprint
        was_confirmed = known is not None and known.confirmed
        seen = self._mismatched[rank] = self._sight(known, fingerprint, heartbeat.phase, stamp_ns)
        if not seen.confirmed:
            return
        network, ours = self._protocol.network, self._protocol.short_fingerprint
        if not was_confirmed:
            self._notes.append(
                f"Keeping out {network.agents[rank].name}: its network file has the fingerprint "
                f"{fingerprint:04X}, and ours has {ours:04X}. Give every board the same file."
            )
        theirs = [
            network.agents[each].name
            for each, other in self._mismatched.items()
            if other.fingerprint == fingerprint
            and other.confirmed
            and self.is_mismatched(each, stamp_ns)
        ]
        heard_ours = self._network_ns is not None and stamp_ns - self._network_ns < self._memory_ns
        if len(theirs) > max(our_side, heard_ours):
            self.refusal = (
                f"{network.source}: its fingerprint is {ours:04X}, but {', '.join(theirs)} on this "
                f"bus run with {fingerprint:04X}. Give every board the same network file. To "
                "change the file, stop all the agents first."
            )

    def on_duplicate_id(
        self, heartbeat: Heartbeat, stamp_ns: int, our_phase: Phase, our_nonce: int
    ) -> bool:
        """A heartbeat under our own id. True if both of us run, so that both must start again.

        The agent that is further along stays, and then the one with the higher nonce.
        """
        phase = heartbeat.phase
        if phase == Phase.LEAVING:
            return False
        self._boot_up_ns = stamp_ns
        member, both_run = self._member, phase == our_phase == Phase.RUNNING
        if not both_run and (phase, heartbeat.check) < (our_phase, our_nonce):
            self._notes.append(f"Keeping out a second agent with our id {member.id}.")
            return False
        self._duplicate = self._sight(self._duplicate, 0, phase, stamp_ns)
        if self._duplicate.confirmed and not both_run:
            self.refusal = (
                f"The id {member.id} ({member.name}) is already in use on this bus. Stop the other "
                "process, or give this board another agent's name."
            )
        return both_run and self._duplicate.confirmed

    def _sight(
        self, seen: _Sighting | None, fingerprint: int, phase: int, stamp_ns: int
    ) -> _Sighting:
        same = seen and seen.fingerprint == fingerprint
        first_ns = stamp_ns
        if seen and same and stamp_ns - seen.last_ns < self._memory_ns:
            first_ns = seen.first_ns
        return _Sighting(
            fingerprint,
            first_ns,
            stamp_ns,
            phase == Phase.RUNNING,
            stamp_ns - first_ns >= self._apart_ns,
        )
