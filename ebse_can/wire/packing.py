"""Packing the groups that an agent sends in one tick into as few frames as they fit.

Each combination of groups that fits in a frame has an ID of its own. So a frame holds no mask
and no unused signal, and any DBC tool shows just what was sent.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations

from ebse_can.network.model import Channel, Group, Member
from ebse_can.wire.messages import Field, Framing, Kind, Message, channel_field, width

MAX_CLUSTER_GROUPS = 8
_COMBINATION_IDS = 400  # shared by all agents, for each kind of message


def split(fields: Sequence[Field], room_bits: int) -> list[slice]:
    """Cut a run of fields into consecutive pieces that each fit a frame."""
    pieces, start, used = [], 0, 0
    for i, each in enumerate(fields):
        if used + each.bits > room_bits:
            pieces.append(slice(start, i))
            start, used = i, 0
        used += each.bits
    return [*pieces, slice(start, len(fields))]


def channel_terms(
    messages: Sequence[Message], channels: Sequence[Channel]
) -> dict[Message, list[tuple[int, int, float, float]]]:
    """For each value of a message: its place, its channel, its resolution and operating point."""
    return {
        message: [
            (place, i, channels[i].resolution, channels[i].operating_point)
            for place, i in enumerate(message.channels)
        ]
        for message in messages
    }


class Packer:
    """The messages for one agent's sensor groups, or for its actuator groups.

    `extra` fields follow the channels in every frame.
    """

    def __init__(
        self,
        kind: Kind,
        agent: Member,
        channels: Sequence[Channel],
        framing: Framing,
        agent_count: int,
        extra: tuple[Field, ...] = (),
    ) -> None:
        self._kind, self._agent, self._framing, self._extra = kind, agent, framing, extra
        self._channels = channels
        self._groups = agent.actuators if kind is Kind.INPUT else agent.sensors
        self._room = framing.room_bits - width(extra)
        self._bits = [sum(channels[c].bits for c in g.channels) for g in self._groups]
        self._wide = {
            i: self._parts(group)
            for i, group in enumerate(self._groups)
            if self._bits[i] > self._room
        }
        self._clusters = self._cluster(max(3, _COMBINATION_IDS // agent_count))
        self._combined = {
            chosen: self._message([c for i in chosen for c in self._groups[i].channels])
            for cluster in self._clusters
            for chosen in self._fitting(cluster)
        }
        self._plans: dict[tuple[int, ...], list[Message]] = {}

    @property
    def messages(self) -> list[Message]:
        return [*self._combined.values(), *(m for parts in self._wide.values() for m in parts)]

    def pack(self, chosen: tuple[int, ...]) -> Sequence[Message]:
        """The messages that carry these groups, which are given in rising order."""
        if single := self._combined.get(chosen):
            return (single,)
        messages = [part for i in chosen for part in self._wide.get(i, ())]
        for cluster in self._clusters:
            messages += self._plan(tuple(i for i in chosen if i in cluster))
        return messages

    def worst_case(self, cost: Callable[[Message], int]) -> list[Message]:
        """The costliest set of messages that one tick can bring."""
        messages = [part for parts in self._wide.values() for part in parts]
        for cluster in self._clusters:
            plans = [self._plan(chosen) for chosen in _subsets(cluster)]
            messages += max(plans, key=lambda plan: sum(map(cost, plan)))
        return messages

    def _plan(self, chosen: tuple[int, ...]) -> list[Message]:
        """The fewest frames for groups of one cluster, which is small enough to search."""
        if not chosen:
            return []
        if chosen not in self._plans:
            options = (
                [self._combined[first], *self._plan(tuple(i for i in chosen if i not in first))]
                for first in self._fitting(chosen)
                if chosen[0] in first
            )
            self._plans[chosen] = min(options, key=lambda p: (len(p), sum(m.length for m in p)))
        return self._plans[chosen]

    def _cluster(self, most_ids: int) -> list[tuple[int, ...]]:
        """Groups combine only within a cluster, or their IDs would grow exponentially."""
        clusters: list[tuple[int, ...]] = []
        for i in range(len(self._groups)):
            if i in self._wide:
                continue
            grown = (*clusters[-1], i) if clusters else ()
            if 0 < len(grown) <= MAX_CLUSTER_GROUPS and len(self._fitting(grown)) <= most_ids:
                clusters[-1] = grown
            else:
                clusters.append((i,))
        return clusters

    def _fitting(self, groups: tuple[int, ...]) -> list[tuple[int, ...]]:
        return [s for s in _subsets(groups) if sum(self._bits[i] for i in s) <= self._room]

    def _parts(self, group: Group) -> tuple[Message, ...]:
        fields = [channel_field(self._channels[c]) for c in group.channels]
        parts = tuple(self._message(group.channels[each]) for each in split(fields, self._room))
        for part in parts:
            part.parts = parts
        return parts

    def _message(self, channels: Sequence[int]) -> Message:
        fields = tuple(channel_field(self._channels[c]) for c in channels)
        name = "_".join([self._agent.name, *(each.name for each in fields)])
        return Message(
            self._kind,
            self._agent.rank,
            name,
            self._framing.header,
            fields + self._extra,
            tuple(channels),
        )


def _subsets(groups: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    for size in range(1, len(groups) + 1):
        yield from combinations(groups, size)
