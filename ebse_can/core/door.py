"""Who may be on this bus: founding a network, and keeping out a wrong file or a second id."""

from collections import deque
from dataclasses import dataclass

from ebse_can.core.protocol import Protocol
from ebse_can.network.model import Member
from ebse_can.wire.messages import Phase

_LONGEST_PACE_NS = 20_000_000
_QUICK_HELLOS, _QUICK_HELLO_PACES, _SLOW_HELLO_NS = 6, 3, 500_000_000
_LISTENER_TIMEOUT_NS = 4 * _SLOW_HELLO_NS
_LEAST_PACES, _LEAST_TICKS = 3, 6
_APART_NS = 10_000_000  # a dead process's frames, stuck in the kernel, leave closer together


@dataclass
class _Sighting:
    fingerprint: int
    first_ns: int
    last_ns: int
    running: bool

    @property
    def confirmed(self) -> bool:
        """One frame may be noise."""
        return self.last_ns - self.first_ns >= _APART_NS


class Door:
    """`refusal` is set when this agent is the one that must go."""

    def __init__(
        self, protocol: Protocol, member: Member, now_ns: int, wait_s: float, notes: deque[str]
    ) -> None:
        schedule = protocol.schedule
        self._protocol, self._member, self._notes = protocol, member, notes
        # Before there are ticks, we wake at this pace: quickly, but within what the bus carries.
        quick_ns = min(schedule.period_ns, _LONGEST_PACE_NS)
        self.pace_ns = max(quick_ns, schedule.housekeeping_ns // schedule.allowance)
        self._memory_ns = 2 * schedule.timeout_ticks * schedule.period_ns
        self._wait_ns = max(round(wait_s * 1e9), _LEAST_TICKS * schedule.period_ns)
        self._opened_ns = self._hello_ns = now_ns
        self._hellos = 0
        self._listeners: dict[int, int] = {}
        self._network_ns: int | None = None
        self._strangers: dict[int, _Sighting] = {}
        self._twin: _Sighting | None = None
        self.refusal: str | None = None

    def hello_due(self, now_ns: int) -> bool:
        if now_ns < self._hello_ns:
            return False
        self._hellos += 1
        quick = self._hellos < _QUICK_HELLOS or self._network_ns is not None
        self._hello_ns = now_ns + (_QUICK_HELLO_PACES * self.pace_ns if quick else _SLOW_HELLO_NS)
        return True

    def on_peer(self, rank: int, phase: int, stamp_ns: int) -> None:
        """A heartbeat with our fingerprint, while we are listening."""
        if phase == Phase.RUNNING:
            self._network_ns = stamp_ns
        elif phase == Phase.LISTENING:
            if rank not in self._listeners:
                self._hello_ns = stamp_ns
            self._listeners[rank] = stamp_ns

    def should_found(self, now_ns: int) -> bool:
        """The listener of lowest rank founds, once all are here or it has waited long enough."""
        if self._network_ns is not None and now_ns - self._network_ns < self._memory_ns:
            return False
        here = [r for r, heard in self._listeners.items() if now_ns - heard < _LISTENER_TIMEOUT_NS]
        if any(rank < self._member.rank for rank in here) or self.twin_nearby(now_ns):
            return False
        everyone = len(here) == len(self._protocol.network.agents) - 1
        wait_ns = _LEAST_PACES * self.pace_ns if everyone else self._wait_ns
        return now_ns - self._opened_ns >= wait_ns

    def twin_nearby(self, now_ns: int) -> bool:
        schedule = self._protocol.schedule
        wait_ns = schedule.probe_ticks * schedule.period_ns
        return self._twin is not None and now_ns - self._twin.last_ns < wait_ns

    def is_stranger(self, rank: int, now_ns: int) -> bool:
        seen = self._strangers.get(rank)
        return bool(seen and seen.running and now_ns - seen.last_ns < self._memory_ns)

    def on_stranger(
        self, rank: int, fingerprint: int, phase: int, stamp_ns: int, our_side: int
    ) -> None:
        """A heartbeat with another fingerprint. `our_side` counts the running agents with ours."""
        known = self._strangers.get(rank)
        was_confirmed = known is not None and known.confirmed
        seen = self._strangers[rank] = self._sight(known, fingerprint, phase, stamp_ns)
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
            for each, other in self._strangers.items()
            if other.fingerprint == fingerprint
            and other.confirmed
            and self.is_stranger(each, stamp_ns)
        ]
        heard_ours = self._network_ns is not None and stamp_ns - self._network_ns < self._memory_ns
        if len(theirs) > max(our_side, heard_ours):
            self.refusal = (
                f"{network.source}: its fingerprint is {ours:04X}, but {', '.join(theirs)} on this "
                f"bus run with {fingerprint:04X}. Give every board the same network file. To "
                "change the file, stop all the agents first."
            )

    def on_twin(self, phase: int, nonce: int, stamp_ns: int, ours: tuple[int, int]) -> bool:
        """A heartbeat under our own id. True if both of us run, so that both must start again.

        `ours` is our phase and nonce. The agent that is further along stays, and then the one with
        the higher nonce.
        """
        if phase == Phase.LEAVING:
            return False
        self._hello_ns = stamp_ns
        member, both_run = self._member, phase == ours[0] == Phase.RUNNING
        if not both_run and (phase, nonce) < ours:
            self._notes.append(f"Keeping out a second agent with our id {member.id}.")
            return False
        self._twin = self._sight(self._twin, 0, phase, stamp_ns)
        if self._twin.confirmed and not both_run:
            self.refusal = (
                f"The id {member.id} ({member.name}) is already in use on this bus. Stop the other "
                "process, or give this board another agent's name."
            )
        return both_run and self._twin.confirmed

    def _sight(
        self, seen: _Sighting | None, fingerprint: int, phase: int, stamp_ns: int
    ) -> _Sighting:
        same = seen and seen.fingerprint == fingerprint
        first_ns = stamp_ns
        if seen and same and stamp_ns - seen.last_ns < self._memory_ns:
            first_ns = seen.first_ns
        return _Sighting(fingerprint, first_ns, stamp_ns, phase == Phase.RUNNING)
