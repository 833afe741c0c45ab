"""The test rig around an unstable plant, for a demo with keys.

It catches the plant when the actuators go safe, and lets go when control is back. A plant that
falls even so lies on its end stops, until it is stood up.
"""

from collections.abc import Sequence

from ebse_can.core.membership import Status
from ebse_can.core.protocol import Protocol
from ebse_can.drivers.plant import SharedPlant
from ebse_can.network.end_stops import Posture, can_fall

_UPRIGHT_S = 3.0  # for the observer to find the plant again


class Rig:
    def __init__(self, protocol: Protocol, plant: SharedPlant) -> None:
        network, self._plant = protocol.network, plant
        self._is_needed = can_fall(network, protocol.schedule.window_ns / 1e9)
        self._safe_after_ticks = network.file.safety.after_s * network.rate_hz
        self._upright_ticks = _UPRIGHT_S * network.rate_hz
        self._trusted_tick = self._tick = 0
        self._release_tick = 0.0
        self.held_ticks = 0  # for which the plant was not free

    @property
    def posture(self) -> Posture:
        return self._plant.posture or Posture.FREE

    def attend(self, statuses: Sequence[Status]) -> None:
        """Call it often, with the running boards' statuses. The first call sets the rig up."""
        plant, tick, posture = self._plant, self._plant.tick, self.posture
        if not self._is_needed or tick < 0:
            return
        self.held_ticks += (tick - self._tick) * (posture is not Posture.FREE)
        self._tick = tick
        if trusted := bool(statuses) and all(status.trusted for status in statuses):
            self._trusted_tick = tick
        holds = posture in (Posture.CAUGHT, Posture.UPRIGHT)
        if plant.posture is None or (holds and trusted and tick >= self._release_tick):
            plant.posture = Posture.FREE
        elif posture is Posture.FREE and tick - self._trusted_tick > self._safe_after_ticks:
            plant.posture = Posture.CAUGHT

    def stand_up(self) -> None:
        self._plant.posture, self._release_tick = Posture.UPRIGHT, self._tick + self._upright_ticks
