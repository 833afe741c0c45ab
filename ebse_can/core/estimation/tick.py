"""Everything that is known about one tick. All vectors are deviations from the operating point."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from ebse_can.wire.messages import Message

_FLOAT32_STEP = 2.0**-23

Vector: TypeAlias = list[float]
Held: TypeAlias = list[float | None]
"""The inputs that stay as last told. None: that input follows the controller."""
Samples: TypeAlias = Mapping[int, int | None] | Sequence[int | None]
"""Counts by output. None: the sensor gave nothing."""
Applied: TypeAlias = Mapping[int, float] | Sequence[float]
Frames: TypeAlias = dict[Message, tuple[int, ...]]


@dataclass(frozen=True, slots=True)
class Reset:
    """An estimate that replaces a tick's own. `fresh`: ours had no part in it."""

    leader: int
    estimate: Vector
    held: Held
    fresh: bool = False


class Tick:
    __slots__ = (
        "applied",
        "estimate",
        "expected",
        "held",
        "input_frames",
        "number",
        "predicted",
        "prior",
        "replaced",
        "reset",
        "samples",
        "sensor_frames",
    )

    # Computed by the observer, and computed again when a late frame arrives.
    prior: Vector  # x̂(k|k-1)
    predicted: Vector  # C x̂(k|k-1)
    estimate: Vector  # x̂(k|k)
    replaced: Vector  # x̂(k|k) before this tick's reset, if it has one
    held: Held  # as they were before this tick's input frames
    expected: Vector  # û(k), known once the next tick is predicted

    def __init__(self, number: int) -> None:
        self.number = number
        # What was on the wire.
        self.sensor_frames: Frames = {}
        self.input_frames: Frames = {}
        self.reset: Reset | None = None
        # What only this agent knows. These are facts, and are never recomputed.
        self.samples: Samples | None = None
        self.applied: Applied | None = None


def is_whole(message: Message, frames: Frames) -> bool:
    """Whether every part of the message's group is there."""
    return all(part in frames for part in message.parts)


def is_rounding(before: Vector, after: Vector) -> bool:
    """Whether a reset moved an estimate by no more than the wire's precision."""
    return all(
        abs(a - b) <= _FLOAT32_STEP * abs(a) + 1e-37 for a, b in zip(before, after, strict=True)
    )
