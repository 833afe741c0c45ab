"""What a listener can tell of a network. The view is in `view`."""

from collections import Counter, deque
from typing import Any

from ebse_can.client.estimates import status_json
from ebse_can.core.listener import Listener
from ebse_can.core.protocol import Protocol
from ebse_can.results.innovations import InnovationWatch
from ebse_can.results.traffic import group_names, groups_by_message
from ebse_can.watch.replay import feed
from ebse_can.wire.frame import Frame, frame_bits
from ebse_can.wire.messages import Health, Message, Phase

_LEAST_WINDOW_S, _WINDOW_TICKS = 2.0, 100
_MOST_FRAMES = 50_000
_SHOWN_HEALTH = ~(Health.MASTER | Health.REPAIRING)


class Monitor:
    """Liveness and rates go by the frames' own times, so a log shows what the bus showed."""

    def __init__(self, protocol: Protocol) -> None:
        self._protocol, self._network = protocol, protocol.network
        self.innovations = InnovationWatch(protocol)
        self._listener = Listener(protocol, self.innovations.add)
        self._groups, self._names = groups_by_message(protocol), group_names(protocol.network)
        self._window_s = max(_LEAST_WINDOW_S, _WINDOW_TICKS / protocol.network.rate_hz)
        self._recent: deque[tuple[float, float, Message | None]] = deque(maxlen=_MOST_FRAMES)
        self._first_s: float | None = None
        self._errors = 0

    def add(self, frame: Frame) -> None:
        if frame.error:
            self._errors += 1
            return
        bus = self._network.file.bus
        nominal, fast = frame_bits(len(frame.data), frame.extended, frame.fd)
        busy_s = nominal / bus.bitrate + fast / (bus.data_bitrate or bus.bitrate)
        if self._first_s is None or frame.time_s < self._first_s:
            self._first_s = frame.time_s
        self._recent.append((frame.time_s, busy_s, feed(self._listener, self._network, frame)))

    def snapshot(self, now_s: float) -> dict[str, Any]:
        network, listener, recent = self._network, self._listener, self._recent
        listener.advance(round(now_s * 1e9))
        while recent and not 0 <= now_s + 1 - recent[0][0] <= self._window_s + 1:
            recent.popleft()
        span_s = min(self._window_s, max(now_s - (self._first_s or 0), 1 / network.rate_hz))
        frames = Counter(message.sender for _, _, message in recent if message)
        sends = Counter(self._names[g] for _, _, m in recent if m for g in self._groups[m])
        closed, master, ramps = listener.closed, listener.master, self._protocol.rule.setpoints
        return {
            "network": network.name,
            "tick": listener.tick,
            "status": status_json(listener.status),
            "status_text": str(listener.status),
            "master": None if master is None else network.agents[master].name,
            "last_reset_tick": listener.last_reset,
            "bus_load": sum(busy_s for _, busy_s, _ in recent) / span_s,
            "other_frames_per_s": sum(message is None for _, _, message in recent) / span_s,
            "error_frames": self._errors,
            "agents": {
                agent.name: self._membership(agent.rank)
                | {
                    "frames_per_s": frames[agent.rank] / span_s,
                    "send_rate": {
                        group.name: min(1.0, sends[group.name] / span_s / network.rate_hz)
                        for group in agent.sensors + agent.actuators
                    },
                }
                for agent in network.agents
            },
            "estimate": closed and network.by_state(network.absolute(closed.estimate)),
            "estimate_within_s": self._protocol.snapshot_s,
            "setpoints": ramps.absolute(closed.setpoints.values) if closed else {},
            "setpoint_targets": ramps.absolute(closed.setpoints.targets) if closed else {},
            "misfit_sensors": self.innovations.misfits,
        }

    def _membership(self, rank: int) -> dict[str, Any]:
        peer = self._listener.peer(rank)
        if rank in self._listener.mismatched and not (peer and peer.admitted):
            return {"state": "wrong fingerprint", "health": []}
        if peer is None or (not peer.admitted and peer.heard < 0):
            return {"state": "not heard", "health": []}
        if peer.phase == Phase.LEAVING or not peer.admitted:
            return {"state": "stopped" if peer.phase == Phase.LEAVING else "lost", "health": []}
        flags = [flag.name.lower() for flag in Health if flag & peer.health & _SHOWN_HEALTH]
        return {"state": Phase(peer.phase).name.lower(), "health": flags}
