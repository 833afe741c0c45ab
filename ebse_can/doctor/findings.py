"""What an examination says."""

from dataclasses import dataclass, field
from enum import StrEnum


class Verdict(StrEnum):
    OK = "ok"
    SKIPPED = "skipped"
    WARNING = "warning"
    FAILED = "failed"


@dataclass(frozen=True)
class Finding:
    """`figures` are for scripts, and have their units in their names."""

    check: str
    verdict: Verdict
    text: str
    cure: str | None = None
    figures: dict[str, float] = field(default_factory=dict)


def duration(nanoseconds: float) -> str:
    if nanoseconds < 999_500:
        return f"{nanoseconds / 1e3:.0f} µs"
    return f"{nanoseconds / 1e6:.3g} ms" if nanoseconds < 999.5e6 else f"{nanoseconds / 1e9:.3g} s"


def quantile(values: list[int], fraction: float) -> int:
    return sorted(values)[round(fraction * (len(values) - 1))]
