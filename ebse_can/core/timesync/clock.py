"""The network's clock as a line over the local one."""

_STAMP_VARIANCE = 70e3**2  # ns²: two software stamps of about 50 µs each
_RATE_VARIANCE = 150e-6**2  # two crystals of ±100 ppm
_WANDER_PER_NS = 0.05e-6**2 / 1e9  # the rate's random walk: 0.05 ppm in a second
_HANDOVER_OFFSET_VARIANCE, _HANDOVER_RATE_VARIANCE = 15e3**2, 1e-6**2
_GATE_SIGMAS = 5


class NetworkClock:
    """A two-state Kalman filter of offset and rate: a regression that forgets slowly."""

    def __init__(self, local_ns: int, network_ns: int, gate_ns: int) -> None:
        self._local_ns, self._network_ns, self._gate_ns = local_ns, network_ns, gate_ns
        self.rate = 0.0  # the network's clock runs 1 + rate times as fast as ours
        self.residual_ns = 0
        self._covariance = _STAMP_VARIANCE, 0.0, _RATE_VARIANCE

    def network_ns(self, local_ns: int) -> int:
        elapsed = local_ns - self._local_ns
        return self._network_ns + elapsed + int(elapsed * self.rate)

    def local_ns(self, network_ns: int) -> int:
        elapsed = network_ns - self._network_ns
        return self._local_ns + elapsed - int(elapsed * self.rate / (1 + self.rate))

    def update(self, local_ns: int, network_ns: int) -> bool:
        """Fit one more pair of stamps. False: it was rejected as an outlier."""
        elapsed = local_ns - self._local_ns
        offset, cross, rate = self._covariance
        wander = _WANDER_PER_NS * abs(elapsed)
        offset += 2 * cross * elapsed + (rate + wander / 3) * elapsed**2
        cross += (rate + wander / 2) * elapsed
        rate += wander
        predicted_ns = self.network_ns(local_ns)
        residual, variance = network_ns - predicted_ns, offset + _STAMP_VARIANCE
        if abs(residual) > max(self._gate_ns, _GATE_SIGMAS * variance**0.5):
            return False
        self._local_ns, self.residual_ns = local_ns, residual
        self._network_ns = predicted_ns + round(offset / variance * residual)
        self.rate += cross / variance * residual
        kept = _STAMP_VARIANCE / variance
        self._covariance = offset * kept, cross * kept, rate - cross * cross / variance
        return True

    def expect_new_master(self) -> None:
        """A new master's line differs from the old one's by the error of its own fit."""
        offset, cross, rate = self._covariance
        self._covariance = offset + _HANDOVER_OFFSET_VARIANCE, cross, rate + _HANDOVER_RATE_VARIANCE
