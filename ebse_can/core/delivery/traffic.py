"""What an agent makes of the traffic on its bus. `Congestion` is the same for an overbooked one."""

from ebse_can.core.delivery.transmit_queue import TransmitQueue
from ebse_can.wire.schedule import NEVER, Schedule


class Traffic:
    """A plain bus has room for every frame in every tick, so nobody ever has to take turns."""

    def __init__(self, schedule: Schedule) -> None:
        self.congested = False  # at the last close, someone's share may have been over its budget
        self.owing: set[int] = set()  # the agents whose last correction was not enough
        self._last_frame_ns = self._last_correction_ns = NEVER

    def on_last_frame(self, stamp_ns: int) -> None:
        self._last_frame_ns = stamp_ns

    def on_correction_ended(self, stamp_ns: int) -> None:
        self._last_correction_ns = stamp_ns

    def on_correction(self, sender: int, tick: int, more: bool) -> None:
        """A peer's correction has been used. `more`: it says that it was not enough."""

    def explains_late(self, tick: int, is_input: bool) -> bool:
        """A late frame ended during this tick. True if that is no fault of its sender."""
        return False

    def forget(self, sender: int) -> None:
        """The peer has stopped running."""

    def may_send(self, tick: int, now_ns: int, queue: TransmitQueue) -> bool:
        """At a sample: whether it is our turn."""
        return True

    def on_sent(self, tick: int) -> None:
        """We have taken our turn."""

    def review(self, tick: int, now_ns: int, queue: TransmitQueue, breached: bool) -> None:
        """At a close: set `congested`. `breached`: our own frames were not enough."""

    def note_loss(self, now: int, loss_tick: int, outage_tick: int) -> None:
        """At a close: when a frame was last seen to be lost, and when the bus was last cut."""

    def is_lossy(self, tick: int) -> bool:
        """Whether a lost frame would not show for long, so that each is sent again unasked."""
        return False

    def is_losing_now(self, tick: int) -> bool:
        """The same for a state. Sending that twice takes long, so it needs fresher evidence."""
        return False
