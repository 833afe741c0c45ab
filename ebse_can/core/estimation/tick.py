"""Everything that is known about one tick. All vectors are deviations from the operating point."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from ebse_can.core.estimation.latch import Latch
from ebse_can.wire.messages import Message

_FLOAT32_STEP = 2.0**-23

Vector: TypeAlias = list[float]
Held: TypeAlias = list[float | None]
"""The inputs that stay as last told. None: that input follows the controller."""
Samples: TypeAlias = Mapping[int, int | None] | Sequence[int | None]
"""Counts by output. None: the sensor gave nothing."""
Applied: TypeAlias = Mapping[int, float] | Sequence[float]
Frames: TypeAlias = dict[Message, tuple[int, ...]]


class Setpoints(NamedTuple):
    """What each set-point was last set to, and where its ramp has got to."""

    targets: Vector
    values: Vector
    places: Vector  # where each output that follows a speed is to be
    references: Vector  # what the controller is given, which follows from the others
    latch: Latch | None = None

    @property
    def state(self) -> Vector:
        """What a reset carries, and a check value covers."""
        latch = [self.latch.to_number()] if self.latch else []
        return self.targets + self.values + self.places + latch


@dataclass(frozen=True, slots=True)
class Reset:
    """An estimate that replaces a tick's own. `fresh`: ours had no part in it."""

    leader: int
    estimate: Vector
    held: Held
    setpoints: Setpoints
    fresh: bool = False


class Tick:
    # What was on the wire.
    sensor_frames: Frames
    input_frames: Frames
    setpoint_frames: Frames | None = None  # those that take effect at this tick
    reset: Reset | None = None
    correction: Vector | None = None  # the sum of the sensor frames, kept for replays

    # What only this agent knows. These are facts, and are never recomputed.
    samples: Samples | None = None
    gated: Mapping[int, float] | None = None  # the predictions that stand in for dropped readings
    applied: Applied | None = None
    tightening: float = 0.0  # the part of its thresholds that the agent gave up, to recover

    # Computed by the observer, and computed again when a late frame arrives.
    prior: Vector  # x̂(k|k-1)
    predicted: Vector  # C x̂(k|k-1)
    estimate: Vector  # x̂(k|k)
    replaced: Vector  # x̂(k|k) before this tick's reset, if it has one
    held: Held  # as they were before this tick's input frames
    expected: Vector  # û(k), known once the next tick is predicted
    setpoints = Setpoints([], [], [], [])

    def __init__(self, number: int) -> None:
        self.number, self.sensor_frames, self.input_frames = number, {}, {}


def is_whole(message: Message, frames: Frames) -> bool:
    """Whether every part of the message's group is there."""
    return all(part in frames for part in message.parts)


def is_rounding(before: Vector, after: Vector) -> bool:
    """Whether a reset moved an estimate by no more than the wire's precision."""
    return all(
        abs(a - b) <= _FLOAT32_STEP * abs(a) + 1e-37 for a, b in zip(before, after, strict=True)
    )
