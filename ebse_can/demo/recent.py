"""The last few seconds of a run, as the live view plots them."""

from collections import Counter, defaultdict
from dataclasses import dataclass

from ebse_can.client.estimates import Estimate
from ebse_can.core.protocol import Protocol
from ebse_can.network.end_stops import Posture
from ebse_can.network.model import Array
from ebse_can.results.traffic import bits_of, summarize_traffic
from ebse_can.wire.messages import Message

_SHOWN_S, _LEAST_TICKS, _MOST_TICKS = 12, 300, 3000


@dataclass(slots=True)
class Moment:
    """One tick. States are absolute, in the model's order."""

    plant: list[float] | None = None
    estimate: list[float] | None = None  # that of the first agent to tell us
    data_frames: int = 0
    housekeeping_frames: int = 0
    pushed: bool = False


class Recent:
    def __init__(self, protocol: Protocol, run_ticks: int) -> None:
        self._network = network = protocol.network
        wanted = max(_LEAST_TICKS, min(round(_SHOWN_S * network.rate_hz), _MOST_TICKS))
        self.run_ticks, self.span_ticks = run_ticks, min(run_ticks, wanted)
        self.moments: defaultdict[int, Moment] = defaultdict(Moment)
        self.tick = -1
        self.in_range, self.posture = True, Posture.FREE
        self.data_frames = self.housekeeping_frames = self._bits = 0
        cycle = len(network.cycle)
        periodic = summarize_traffic(protocol, Counter(), cycle)
        self._periodic_bits_a_tick: float = periodic["periodic_bits"] / cycle

    @property
    def bits_of_periodic(self) -> float:
        """Since the run began."""
        return self._bits / (self._periodic_bits_a_tick * max(self.tick + 1, 1))

    def add_plant(self, tick: int, x: Array, y: Array) -> None:
        network, moment = self._network, self.moments[tick]
        x = network.turns.within_range(x) if network.turns else x  # as the agents have it
        moment.plant = (x + network.operating_point).tolist()
        before_s = (tick - 1) / network.rate_hz
        moment.pushed |= any(
            each.from_s <= before_s < each.to_s for each in network.file.simulation.disturbances
        )
        outputs = zip(network.outputs, y.tolist(), strict=True)
        self.tick, self.in_range = tick, all(output.in_range(value) for output, value in outputs)
        self.moments.pop(tick - self.span_ticks, None)

    def add_estimate(self, estimate: Estimate) -> None:
        if estimate.state and self._keeps(estimate.tick):
            moment = self.moments[estimate.tick]
            if moment.estimate is None:
                moment.estimate = [estimate.state[name] for name in self._network.state_names]

    def add_frame(self, tick: int, message: Message) -> None:
        self._bits += bits_of(self._network, [message])
        self.data_frames += message.is_data
        self.housekeeping_frames += not message.is_data
        if self._keeps(tick):
            self.moments[tick].data_frames += message.is_data
            self.moments[tick].housekeeping_frames += not message.is_data

    def add_push(self, ticks: range) -> None:
        for tick in ticks:
            self.moments[tick].pushed = True

    def _keeps(self, tick: int) -> bool:
        return tick >= 0 and tick > self.tick - self.span_ticks
