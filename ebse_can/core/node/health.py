"""An agent's own health, and the status that it publishes."""

from ebse_can.core.estimation import Outlook, Recovery, Trigger
from ebse_can.core.membership import STOPS, Fault, Reason, Settling, Status, combine, faults_of
from ebse_can.core.node.replica import Departure, News, Replica
from ebse_can.core.protocol import Protocol
from ebse_can.network.model import Member
from ebse_can.wire.messages import DEVICE_FLAGS, SENSOR_FLAGS, Health
from ebse_can.wire.schedule import NEVER

_GUARANTEED = Status()
_REPAIR_TICKS = 3  # a repair that takes longer is worth telling
_UNACCOUNTED = Health.SETTLING | DEVICE_FLAGS


class HealthMonitor:
    """`flags` go into our heartbeats. Changes in those that are `unhurried` the others see for
    themselves, or need not know."""

    def __init__(
        self, protocol: Protocol, member: Member, replica: Replica, trigger: Trigger
    ) -> None:
        self._member, self._replica, self._agents = member, replica, protocol.network.agents
        self._timeout_ticks = protocol.schedule.timeout_ticks
        self.recovery = Recovery(protocol.recovery_plan, member, trigger, replica.history)
        self._absent: set[int] | None = None  # agents that speak and do not run; None until we do
        self._running_seen: set[int] | None = None
        self.flags = self.unhurried = 0
        self.outlook: Outlook | None = None  # while we are settling, and know from what
        self._network, self._decay = protocol.network, protocol.recovery_plan.envelope.decay
        self._answered_tick = NEVER  # peers that gave us up while we were mute say so by then
        self._whole_tick = replica.history.now  # the last at which no frame was missing
        self._ours_missing = self._unread_in_backlog = False

    def on_sample(self, frames_in_flight: bool) -> None:
        """If a frame of ours is not on the wire yet, the others trigger without it."""
        self._ours_missing = frames_in_flight

    def assess(
        self, tick: int, devices: int, failed_groups: int, bus_up: bool, synchronized: bool
    ) -> Status:
        """`devices` are this tick's flags of sensors and actuators."""
        replica, self.outlook = self._replica, None
        offsets = self._offsets_beyond_limits(tick) if self._network.offset_limits else []
        if not (devices or offsets or self.recovery.active) and bus_up and synchronized:
            calm = replica.peers.running is self._running_seen and tick > self._answered_tick
            if calm and not self._ours_missing and replica.is_quiet():
                self.flags, self._whole_tick = 0, tick
                return _GUARANTEED
        name, late = self._member.name, replica.punctuality.take_late()
        ours_missing = self._ours_missing and not replica.traffic.congested
        settling = 0 if replica.life.joining else self._settling(tick, devices, ours_missing)
        self.flags = devices | settling
        faults = [] if bus_up else [Fault(Reason.BUS_DOWN, name)]
        if not synchronized:
            faults.append(Fault(Reason.CLOCK_UNSYNCHRONIZED, name))
        faults += faults_of(self.flags, self._member) + offsets
        if not bus_up and self._member.speaks:  # the others may hear us even so
            self.flags, self.unhurried = self.flags | Health.SETTLING, 0
            self._answered_tick, self.outlook = tick + _REPAIR_TICKS, None
        if late:
            faults.append(Fault(Reason.WINDOW_TOO_SHORT, name))
        if replica.traffic.congested:
            faults.append(Fault(Reason.CONGESTED, name))
        failures = {self._member.rank: failed_groups}
        return Status(tuple(replica.faults(name, faults, failures, ours_missing)))

    def _offsets_beyond_limits(self, tick: int) -> list[Fault]:
        """All agents have the same estimate, so all find this on the same tick."""
        if self._replica.life.joining:
            return []
        estimate = self._replica.history.at(tick).estimate
        limits = self._network.offset_limits
        owners = {each.owner for each in limits if abs(estimate[each.state]) > each.largest}
        return [Fault(Reason.OFFSET_TOO_LARGE, self._agents[rank].name) for rank in sorted(owners)]

    def settling(self, tick: int, status: Status) -> Settling | None:
        """Only if agents are settling, nothing else is wrong, and each has told its outlook."""
        if {fault.reason for fault in status.faults} - STOPS != {Reason.SETTLING}:
            return None
        outlooks = [self.outlook] if self.flags & Health.SETTLING else []
        for peer in (self._replica.peers.by_rank[rank] for rank in self._replica.peers.running):
            if peer.health & Health.SETTLING:
                outlooks.append(peer.outlook and peer.outlook.after(tick - peer.heard, self._decay))
        known = [outlook for outlook in outlooks if outlook]
        return combine(known) if len(known) == len(outlooks) else None

    def _settling(self, tick: int, devices: int, ours_missing: bool) -> int:
        replica, recovery, peers = self._replica, self.recovery, self._replica.peers
        news = replica.take_news()
        self._follow_peers(tick, news.departures)
        self._follow_resets(tick, news)
        if devices & Health.ACTUATOR_FAILED:
            recovery.on_actuator_failure(tick)
        if devices & SENSOR_FLAGS or news.breach is not None:
            recovery.activate(tick)
        if replica.traffic.congested or self._unread_in_backlog:
            self._follow_backlog(tick, bool(devices & SENSOR_FLAGS or peers.failures()))
        if recovery.active:
            failed = [
                i
                for rank, mask in peers.failures().items()
                for i in self._agents[rank].outputs_of(mask)
            ]
            recovery.update(tick, peers.any_settling, peers.any_joining, failed)
        misled = self._is_misled(tick, ours_missing) and self._member.speaks
        unknown = (
            (news.breach == tick and not replica.traffic.congested)
            or replica.punctuality.persistent  # our clock, or a peer's, may be off
            or misled
            or tick <= self._answered_tick
        )
        own_cause = recovery.own_cause or unknown
        if recovery.settling and not (unknown or devices):
            self.outlook = recovery.outlook(tick)
        self.unhurried = Health.ACTUATOR_SAFE | (0 if own_cause else Health.SETTLING)
        return Health.SETTLING if (own_cause or recovery.settling) and not devices else 0

    def _follow_backlog(self, tick: int, readings_missing: bool) -> None:
        """What missing readings add is known only while the distance is within the bound."""
        if self._unread_in_backlog and not readings_missing:
            self.recovery.on_disagreement(None, tick)
        self._unread_in_backlog = readings_missing

    def _is_misled(self, tick: int, ours_missing: bool) -> bool:
        """Our trigger works on another estimate than that of some who hear us."""
        replica, peers = self._replica, self._replica.peers
        if not (replica.reception.with_gaps or replica.history.behind or ours_missing):
            self._whole_tick = tick
        if tick - self._whole_tick > _REPAIR_TICKS:
            return True
        if replica.agreement.divergence or (replica.life.isolated and peers.running):
            return True
        return any(tick - peers.by_rank[r].dropped < self._timeout_ticks for r in peers.lost)

    def _follow_peers(self, tick: int, departures: list[Departure]) -> None:
        recovery, peers = self.recovery, self._replica.peers
        self._running_seen = peers.running
        absent = set(peers.lost)
        if self._absent is None:
            self._begin(tick, absent)
            return
        for rank, last_tick, health in departures:
            if rank not in self._absent and self._agents[rank].speaks:
                self._absent.add(rank)
                recovery.on_departure(self._agents[rank], last_tick, tick)
                if health & _UNACCOUNTED:
                    recovery.on_unknown(tick)
        for rank in sorted(self._absent - absent):
            recovery.on_return(rank, tick)
        self._absent &= absent

    def _begin(self, tick: int, absent: set[int]) -> None:
        """At our first close with an estimate."""
        replica, recovery = self._replica, self.recovery
        self._absent, joined = absent, replica.results.valid_from > 0
        if joined:
            recovery.on_joined(tick)
        if joined and absent:
            recovery.on_unknown(tick)
        for rank in sorted(absent):
            recovery.on_departure(self._agents[rank], tick - 1 if joined else -1, tick)

    def _follow_resets(self, tick: int, news: News) -> None:
        for jump in news.jumps:
            if jump.difference:
                self.recovery.on_disagreement(jump.difference, tick)
            if jump.was_isolated:
                self.recovery.on_share_dropped(jump.tick, tick)
        if news.frames_lost:
            self.recovery.on_disagreement(None, tick)
