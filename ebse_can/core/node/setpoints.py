"""Changing the set-points that an agent owns."""

from collections import Counter
from collections.abc import Mapping

from ebse_can.core.protocol import Protocol
from ebse_can.errors import InputError, suggest
from ebse_can.network.model import Member
from ebse_can.wire.messages import Message, Update
from ebse_can.wire.schedule import SETPOINT_LEAD_TICKS


def setpoint_updates(
    protocol: Protocol, member: Member, values: Mapping[str, float]
) -> list[Update]:
    """The frames for these absolute values. Raises InputError if any of them will not do."""
    network = protocol.network
    updates: list[Update] = []
    places = {setpoint.name: i for i, setpoint in enumerate(network.setpoints)}
    for name, value in values.items():
        if name not in places:
            cure = suggest(name, places) if places else "Add it to controller.setpoints."
            raise InputError(f"{network.source} has no set-point {name!r}. {cure}")
        setpoint = network.setpoints[places[name]]
        if setpoint.owner != member.rank:
            owner = network.agents[setpoint.owner].name
            raise InputError(f"{name} belongs to {owner}, and this is {member.name}. Set it there.")
        if refusal := setpoint.refusal(value):
            raise InputError(refusal)
        message = protocol.rule.setpoints.messages[places[name]]
        updates.append((message, (setpoint.channel.count(value),)))
    return updates


class SetpointChange:
    """Its frames are sent on every tick until they take effect, all stamped with the first one.

    So an agent that loses some of them still changes on the same tick as the others.
    """

    def __init__(self, tick: int, updates: list[Update]) -> None:
        self.tick, self.updates = tick, updates
        self.effective_tick = tick + SETPOINT_LEAD_TICKS
        self._unlost: Counter[Message] = Counter()

    def copies(self, tick: int) -> list[Update]:
        if not self.tick <= tick < self.effective_tick:
            return []
        self._unlost.update(message for message, _ in self.updates)
        return self.updates

    def lose_copy(self, message: Message) -> bool:
        """True if no copy of this frame has reached the wire."""
        self._unlost[message] -= 1
        return not self._unlost[message]
