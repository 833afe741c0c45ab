"""Warnings about one file, of which a damaged file must not print thousands."""

import logging
from collections import Counter
from pathlib import Path

_log = logging.getLogger(__name__)
_MOST_OF_A_KIND = 5


class Notices:
    """A kind is what its warnings count, such as "lines were skipped"."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.counts: Counter[str] = Counter()

    def add(self, kind: str, text: str) -> None:
        self.counts[kind] += 1
        if self.counts[kind] <= _MOST_OF_A_KIND:
            _log.warning("%s: %s", self.path, text)

    def sum_up(self) -> None:
        for kind, count in self.counts.items():
            if count > _MOST_OF_A_KIND:
                _log.warning("%s: in all, %d %s.", self.path, count, kind)
