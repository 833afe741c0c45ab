"""How often the agents had the guarantee, and why not."""

from collections import Counter
from typing import Any

from ebse_can.core.membership import Status


class StatusTally:
    def __init__(self) -> None:
        self._estimates = self._guaranteed = 0
        self._reasons: Counter[str] = Counter()

    def add(self, status: Status) -> None:
        self._estimates += 1
        if status.faults:
            self._reasons.update(sorted({fault.reason.value for fault in status.faults}))
        self._guaranteed += status.guaranteed

    def summary(self) -> dict[str, Any]:
        """Shares of all estimates. One estimate can have several reasons."""
        estimates = max(self._estimates, 1)
        return {
            "guaranteed": self._guaranteed / estimates,
            "reasons": {reason: count / estimates for reason, count in self._reasons.most_common()},
        }
