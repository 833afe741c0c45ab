"""Whether the guarantee holds now, and if not, why."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from ebse_can.core.estimation import Latch
from ebse_can.network.model import Member, Network
from ebse_can.wire.messages import Health, Order


class Reason(StrEnum):
    """Why the guarantee does not hold, or control does not run. Later releases may add reasons."""

    JOINING = "joining"
    BUS_DOWN = "bus_down"
    CLOCK_UNSYNCHRONIZED = "clock_unsynchronized"
    PEER_LOST = "peer_lost"
    SENSOR_FAILED = "sensor_failed"
    SENSOR_OUT_OF_RANGE = "sensor_out_of_range"
    ACTUATOR_FAILED = "actuator_failed"
    FRAMES_MISSING = "frames_missing"
    ESTIMATES_DIFFER = "estimates_differ"
    TICK_MISSED = "tick_missed"
    SETTLING = "settling"
    WINDOW_TOO_SHORT = "window_too_short"
    GAINS_DIFFER = "gains_differ"
    DEGRADED = "degraded"
    CONGESTED = "congested"
    PEER_UNHEARD = "peer_unheard"
    CATCHING_UP = "catching_up"
    OFFSET_TOO_LARGE = "offset_too_large"
    NOT_STARTED = "not_started"
    STOPPED = "stopped"
    STOPPED_BY_FAULT = "stopped_by_fault"


_FROM_ORDER = {
    Order.NOT_STARTED: Reason.NOT_STARTED,
    Order.STOP: Reason.STOPPED,
    Order.FAULT: Reason.STOPPED_BY_FAULT,
}
STOPS = frozenset(_FROM_ORDER.values())  # these say nothing against the estimate
# The loop still works under these, and stopping it would only do harm.
_PASSING = STOPS | frozenset(
    {
        Reason.FRAMES_MISSING,
        Reason.ESTIMATES_DIFFER,
        Reason.TICK_MISSED,
        Reason.SETTLING,
        Reason.WINDOW_TOO_SHORT,
        Reason.GAINS_DIFFER,
        Reason.DEGRADED,
        Reason.CONGESTED,
        Reason.CATCHING_UP,
    }
)
_CURES = {
    Reason.OFFSET_TOO_LARGE: ": check that its sensors and actuators are in place, and work",
    Reason.WINDOW_TOO_SHORT: ": frames come late, so raise protocol.window_s",
    Reason.GAINS_DIFFER: ": run one release on all boards, or write the gains into the file",
}
_FROM_HEALTH = (
    (Health.SENSOR_FAILED, Reason.SENSOR_FAILED),
    (Health.OUT_OF_RANGE, Reason.SENSOR_OUT_OF_RANGE),
    (Health.ACTUATOR_FAILED, Reason.ACTUATOR_FAILED),
    (Health.SETTLING, Reason.SETTLING),
)


class Fault(NamedTuple):
    """A reason, and the name of the agent that it is about."""

    reason: Reason
    agent: str


@dataclass(frozen=True, slots=True)
class Status:
    """What stands between an estimate and its guarantee."""

    faults: tuple[Fault, ...] = ()

    @property
    def guaranteed(self) -> bool:
        """As far as this agent knows, the estimate is within its bound of the centralized one."""
        return not self.faults or all(fault.reason in STOPS for fault in self.faults)

    @property
    def trusted(self) -> bool:
        """The estimate is fit to control with. Actuators go safe when this stays false."""
        return not self.faults or all(fault.reason in _PASSING for fault in self.faults)

    @property
    def stopped(self) -> bool:
        """Under `safety.latch`: control does not run, and will not until the next start."""
        return any(fault.reason in STOPS for fault in self.faults)

    def __str__(self) -> str:
        agents: dict[Reason, list[str]] = {}
        for reason, agent in self.faults:
            agents.setdefault(reason, []).append(agent)
        parts = [
            f"{r.replace('_', ' ')} ({', '.join(names)}){_CURES.get(r, '')}"
            for r, names in agents.items()
        ]
        return "; ".join(parts) or "guarantee holds"


def faults_of(health: int, agent: Member) -> list[Fault]:
    """What an agent's health flags mean for everyone's estimate."""
    faults = [Fault(reason, agent.name) for flag, reason in _FROM_HEALTH if health & flag]
    if health & Health.WANTS_RESET and agent.speaks:
        faults.append(Fault(Reason.ESTIMATES_DIFFER, agent.name))
    return faults


def with_stop(status: Status, latch: Latch | None, network: Network) -> Status:
    if latch is None or not latch.stopped:
        return status
    name = network.agents[latch.rank % len(network.agents)].name
    return Status((*status.faults, Fault(_FROM_ORDER[latch.order], name)))
