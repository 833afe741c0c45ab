"""A device that is enabled and disabled by messages of its DBC, and tells its state in others."""

import re
import threading
import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cantools.database.can import Message

from ebse_can.databases import Catalog, Decoder, j1939
from ebse_can.databases.encoder import Value
from ebse_can.databases.integrity import Condition, spell
from ebse_can.drivers.base import DriverError
from ebse_can.drivers.can_ports import Port
from ebse_can.drivers.enabling import Demand, Device, State
from ebse_can.drivers.signal_sender import Sender
from ebse_can.drivers.signals import claim_to_hear
from ebse_can.wire.frame import Frame

_NEVER_NS = -(1 << 62)
_FIRST_STEP_NS = 2_000_000  # so that it follows the tick's own frames
_RETRY_NS = _FALLING_ASLEEP_NS = 100_000_000
_TELLS_WHY = re.compile("err|fault|fail|alarm|trip|reason", re.IGNORECASE)
_MOST_STOPS = 3  # to a device that still says that it is ready


class Step(NamedTuple):
    sender: Sender
    raw: Mapping[str, float]
    wait_ns: int  # before the next

    def send(self) -> None:
        """In a frame that is sent on each tick, its signals stay as it sets them."""
        for page, cyclic in self.sender.cyclic.items():
            if all(self.raw.get(name, value) == value for name, value in page):
                cyclic.update(self.raw)
                return self.sender.send(cyclic)
        return self.sender.send(self.raw)


class _Report(NamedTuple):
    heard_ns: int
    values: Mapping[str, float]


class StatusMessage:
    """One message of `ready_when`. On J1939, `source` is the device's address, if it is known."""

    def __init__(
        self,
        catalog: Catalog,
        message: Message,
        wanted: Mapping[str, list[Value]],
        source: int | None,
    ) -> None:
        self._catalog, self.message, self._source = catalog, message, source
        self._condition, self._decoder = Condition(message, wanted), Decoder(message)
        self.last = self.last_good = self.last_bad = _Report(_NEVER_NS, {})

    def on_frame(self, frame: Frame) -> None:
        if j1939.is_j1939(self.message):
            is_ours = self._catalog.message(frame.id, frame.extended) is self.message
            if not is_ours or self._source not in (None, j1939.source_address(frame.id)):
                return
        values = self._decoder.decode(frame.data)[0]
        if any(signal.name in values for signal in self._condition.signals):
            report = _Report(time.monotonic_ns(), {**self.last.values, **values})
            if self._condition.unmet(report.values):
                self.last_bad = report
            else:
                self.last_good = report
            self.last = report

    def has_new_error(self) -> bool:
        """One that it did not have when it was last ready."""
        values, before = self.last.values, self.last_good.values
        return any(v and v != before.get(n) and _TELLS_WHY.search(n) for n, v in values.items())

    def words(self, report: _Report) -> str:
        """The watched signals, and any other that tells of an error."""
        unmet, parts = self._condition.unmet(report.values), []
        for signal in self.message.signals:
            value = report.values.get(signal.name)
            if signal in self._condition.signals or (value and _TELLS_WHY.search(signal.name)):
                text = f"{signal.name} is {'absent' if value is None else spell(signal, value)}"
                if unmet and signal is unmet[0]:
                    text += f", and not {' or '.join(spell(signal, each) for each in unmet[1])}"
                parts.append(text)
        return f"{self.message.name} says that {'; '.join(parts)}."


class Sequences(NamedTuple):
    on_start: Sequence[Step]
    on_stop: Sequence[Step]


class SignalDevice(Device):
    """With no `on_start`, somebody else enables it, and it has failed whenever it is not ready."""

    def __init__(
        self,
        name: str,
        port: Port,
        steps: Sequences,
        statuses: Sequence[StatusMessage],
        ready_s: float,
        max_age_s: float,
    ) -> None:
        super().__init__(name, ready_s + sum(step.wait_ns for step in steps.on_start) / 1e9)
        self._port, self._steps, self._statuses = port, steps, statuses
        self._max_age_ns = round(max_age_s * 1e9)
        self._under_way: object = None  # stands for the sequence that is being sent
        self._sending = threading.Lock()
        self._send_problem: str | None = None
        self._switched_ns = time.monotonic_ns()  # when the last sequence ended
        self._ready_since_ns, self._stops = 0, 0
        self._awake: set[StatusMessage] = set()
        for status in statuses:
            port.listen(claim_to_hear(port, status.message), status.on_frame)

    def follow(self, demand: Demand, now_ns: int) -> bool:
        if not self._steps.on_start and self.state is State.TRIPPED and not self._absence(now_ns):
            self.state = State.DISABLED  # whoever enabled it again has asked for that
        if self.state in (State.DISABLED, State.TRIPPED) and self._has_missed_stop():
            self._disable()
        return super().follow(demand, now_ns) or not self._steps.on_start

    def _has_missed_stop(self) -> bool:
        if self._under_way or self._stops >= _MOST_STOPS or not self._steps.on_start:
            return False
        after_ns = self._switched_ns + self._max_age_ns
        return min((each.last_good.heard_ns for each in self._statuses), default=0) > after_ns

    def _has_reported(self, now_ns: int) -> bool:
        heard_ns = min((each.last.heard_ns for each in self._statuses), default=now_ns)
        is_overdue = now_ns - self._switched_ns > self._max_age_ns
        return not self._under_way and (heard_ns > self._switched_ns or is_overdue)

    def _fault_since_disabled(self) -> str | None:
        failed = (each for each in self._statuses if self._steps.on_start and each.has_new_error())
        return next((each.words(each.last) for each in failed), None)

    def _absence(self, now_ns: int) -> str | None:
        for status in self._statuses:
            heard_ns = status.last.heard_ns
            if self._steps.on_start:
                if self._under_way or (self.state is State.DISABLED and self._may_sleep(status)):
                    continue
                heard_ns = max(heard_ns, self._switched_ns)
            if now_ns - heard_ns > self._max_age_ns:
                return self._port.problem or self._silence(status)
            if not self._steps.on_start and status.last is status.last_bad:
                return status.words(status.last)
        return None

    def _may_sleep(self, status: StatusMessage) -> bool:
        """Some devices say nothing while they are disabled, and must not block a start for that."""
        if status.last.heard_ns > self._switched_ns + _FALLING_ASLEEP_NS:
            self._awake.add(status)
        return status not in self._awake

    def _silence(self, status: StatusMessage) -> str:
        return (
            f"no {status.message.name} frame on {self._port.channel.name} for "
            f"{self._max_age_ns / 1e9:g} s (max_age_s). Check the device's power and wiring."
        )

    def _not_ready(self, now_ns: int) -> str | None:
        if not self._steps.on_start:
            return None
        if self._under_way or self._send_problem:
            return f"on_start is not out yet. {self._send_problem or ''}".strip()
        for status in self._statuses:
            if self.state is State.ENABLED and status.last_bad.heard_ns > self._ready_since_ns:
                return status.words(status.last_bad)
            if status.last.heard_ns < self._switched_ns:
                return self._silence(status)
            if status.last is status.last_bad:
                return status.words(status.last)
        if self.state is State.ENABLING:
            self._ready_since_ns = max((s.last.heard_ns for s in self._statuses), default=0)
        return None

    def _enable(self, asked: bool, now_ns: int) -> None:
        self._stops = 0
        self._begin(self._steps.on_start, insist=False)

    def _disable(self) -> None:
        self._stops += 1
        self._begin(self._steps.on_stop, insist=True)

    def _begin(self, steps: Sequence[Step], insist: bool) -> None:
        """It takes the place of a sequence that is under way."""
        self._under_way, self._send_problem = (token := object()), None

        def send_from(place: int) -> None:
            with self._sending:
                if self._under_way is not token:
                    return
                if place == len(steps):
                    self._switched_ns, self._under_way = time.monotonic_ns(), None
                    return
                try:
                    steps[place].send()
                except DriverError as error:
                    if not insist:
                        self._send_problem, self._under_way = str(error), None
                        steps[place].sender.take_back()
                    following, wait_ns = place, _RETRY_NS
                else:
                    following, wait_ns = (
                        place + steps[place].sender.is_believed,
                        steps[place].wait_ns,
                    )
            self._port.call_at(time.monotonic_ns() + wait_ns, lambda: send_from(following))

        if steps:
            self._port.call_at(time.monotonic_ns() + _FIRST_STEP_NS, lambda: send_from(0))
        else:
            self._switched_ns, self._under_way = time.monotonic_ns(), None

    def disable_and_wait(self) -> None:
        with self._sending:
            self._under_way = None
        for step in self._steps.on_stop:
            step.send()
            while not step.sender.is_believed:
                self._port.confirm()
                step.send()
            self._port.confirm()
            time.sleep(step.wait_ns / 1e9)
        self._switched_ns = time.monotonic_ns()

    def status(self) -> str | None:
        for status in self._statuses:
            if not status.last.values:
                raise DriverError(self._port.problem or self._silence(status))
        return " ".join(status.words(status.last) for status in self._statuses) or None
