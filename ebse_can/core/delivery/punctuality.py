"""Noticing frames that come after their tick has closed, and so after we acted without them."""

from ebse_can.wire.schedule import Schedule

_WEIGHT = 0.25  # of one frame in a sender's share of late ones
_ONE_LATE, _TWO_LATE, _MOSTLY_LATE = 0.2, 0.4, 0.6
_SHARE_AFTER = _ONE_LATE, _TWO_LATE  # by the number of late frames that are excused


class Punctuality:
    """A sender counts as late until it has been heard on time: once after a single late frame,
    and more often after many. On an overbooked bus a single one is expected."""

    def __init__(self, schedule: Schedule) -> None:
        self._limit = _SHARE_AFTER[schedule.late_frames_excused]
        self.late_shares: dict[int, float] = {}
        self.late_since_close = False

    def on_frame(self, sender: int, late: bool) -> bool:
        """True if a sender that was punctual is late now."""
        before = self.late_shares.pop(sender, 0.0)
        share = before + _WEIGHT * (late - before)
        if share >= _ONE_LATE:
            self.late_shares[sender] = share
        self.late_since_close |= late and share >= self._limit
        return late and not before

    def forget(self, sender: int) -> None:
        self.late_shares.pop(sender, None)

    def take_late(self) -> bool:
        """At a close: whether frames are, or just were, missing the window."""
        late, self.late_since_close = self.late_since_close, False
        return late or any(share >= self._limit for share in self.late_shares.values())

    @property
    def persistent(self) -> bool:
        return any(share >= _MOSTLY_LATE for share in self.late_shares.values())
