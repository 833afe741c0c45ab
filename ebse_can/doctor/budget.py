"""Whether what was measured fits in the window and in the tick."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ebse_can.doctor.findings import Finding, Verdict, duration
from ebse_can.doctor.rehearsal import TickCost
from ebse_can.doctor.wakeups import WakeUps
from ebse_can.wire.schedule import Schedule

_HEADROOM = 1.5  # in what is recommended
_MOST_OF_A_CORE = 0.5


@dataclass(frozen=True)
class Measured:
    """`send_ns` is what the interface adds to each frame. `write_ns` is for all actuators."""

    wake_ups: WakeUps
    cost: TickCost
    send_ns: int = 0
    write_ns: int = 0
    governor: str | None = None

    @property
    def to_send_ns(self) -> int:
        """From the tick's start until its last frame is ready for the wire."""
        return self.wake_ups.p99_ns + self.cost.sample_ns + self.cost.frames * self.send_ns

    @property
    def to_close_ns(self) -> int:
        return self.wake_ups.p99_ns + self.cost.close_ns + self.write_ns


def judge_work(measured: Measured, schedule: Schedule) -> Finding:
    cost = measured.cost
    share = (cost.sample_ns + cost.close_ns) / schedule.period_ns
    text = (
        f"{duration(cost.sample_ns)} to sample and {duration(cost.close_ns)} to close a busy tick: "
        f"{share:.1%} of a core"
    )
    figures = {"sample_us": cost.sample_ns / 1e3, "close_us": cost.close_ns / 1e3, "share": share}
    if share > _MOST_OF_A_CORE:
        verdict = Verdict.FAILED if share >= 1 else Verdict.WARNING
        return Finding("work", verdict, text, _cure(measured, schedule), figures)
    return Finding("work", Verdict.OK, text, None, figures)


def judge_faults(measured: Measured, schedule: Schedule) -> Finding:
    """A fault strikes all boards at once, so they would all miss the same ticks."""
    need_ns, period_ns = measured.cost.worst_ns + measured.write_ns, schedule.period_ns
    text = f"the worst tick of a fault takes {duration(need_ns)} of {duration(period_ns)}"
    figures = {"worst_us": need_ns / 1e3, "period_us": period_ns / 1e3}
    if _HEADROOM * need_ns <= period_ns:
        return Finding("faults", Verdict.OK, text, None, figures)
    rate_hz = _two_digits(1e9 / (_HEADROOM * need_ns), math.floor)
    cure = f"Use a faster board, or set rate_hz = {rate_hz:g} in the network file."
    verdict = Verdict.FAILED if need_ns > period_ns else Verdict.WARNING
    return Finding("faults", verdict, text, cure, figures)


def judge_window(measured: Measured, schedule: Schedule) -> Finding:
    """The agent's frames must be on the wire before the others close the tick."""
    need_ns, window_ns = measured.to_send_ns, schedule.window_ns
    figures = {"need_us": need_ns / 1e3, "window_us": window_ns / 1e3}
    if not measured.cost.frames:
        return Finding("window", Verdict.OK, "this agent sends no measurements", None, figures)
    text = f"frames are ready {duration(need_ns)} into a window of {duration(window_ns)}"
    if need_ns + measured.cost.frames * schedule.frame_ns > window_ns:
        return Finding("window", Verdict.FAILED, text, _cure(measured, schedule), figures)
    if need_ns + _wire_ns(schedule) > window_ns:
        text += ", which is too late on a tick when all agents send"
    elif need_ns - measured.wake_ups.p99_ns + measured.wake_ups.worst_ns > window_ns:
        text += ", but the latest wake-up would have missed it"
    else:
        return Finding("window", Verdict.OK, text, None, figures)
    return Finding("window", Verdict.WARNING, text, _cure(measured, schedule), figures)


def judge_close(measured: Measured, schedule: Schedule) -> Finding:
    """The actuators must be written, and their frames sent, before the next tick starts."""
    need_ns, left_ns = measured.to_close_ns, schedule.period_ns - schedule.window_ns
    text = f"it takes {duration(need_ns)} of the {duration(left_ns)} after the window"
    figures = {"need_us": need_ns / 1e3, "left_us": left_ns / 1e3}
    if _HEADROOM * need_ns <= left_ns:
        return Finding("close", Verdict.OK, text, None, figures)
    verdict = Verdict.FAILED if need_ns > left_ns else Verdict.WARNING
    cure = _cure(measured, schedule)
    if 2 * measured.write_ns > need_ns:
        cure = f"Most of that is the actuators: let a slow one write from a thread. {cure}"
    return Finding("close", verdict, text, cure, figures)


def _wire_ns(schedule: Schedule) -> int:
    """The bus time of the worst tick's measurements, as far as the window is meant to hold it."""
    return min(schedule.sample_ns, schedule.window_ns)


def _cure(measured: Measured, schedule: Schedule) -> str:
    wake_ups = measured.wake_ups
    latest_ns = measured.to_send_ns - wake_ups.p99_ns + wake_ups.worst_ns
    window_s = _two_digits(
        (max(_HEADROOM * measured.to_send_ns, latest_ns) + _wire_ns(schedule)) / 1e9, math.ceil
    )
    work_ns = measured.cost.sample_ns + measured.cost.close_ns
    period_ns = max(
        1e9 * window_s + _HEADROOM * measured.to_close_ns + schedule.close_ns,
        work_ns / _MOST_OF_A_CORE,
    )
    cure = f"In the network file, set protocol.window_s = {window_s:g}"
    if period_ns > schedule.period_ns:
        cure += f" and rate_hz = {_two_digits(1e9 / period_ns, math.floor):g}"
    if measured.governor:
        cure += f". Or try the CPU governor performance in place of {measured.governor}"
    return f"{cure}."


def _two_digits(value: float, rounding: Callable[[float], int]) -> float:
    exponent = math.floor(math.log10(value)) - 1
    return float(f"{rounding(value / 10.0**exponent)}e{exponent}")
