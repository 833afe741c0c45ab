"""CPU of a cube agent, against the baseline daemon.

A tick starts on cold caches, so its cost drifts with whatever else the host does. Short runs that
take turns share that drift.
"""

import numpy as np

from benchmarks.common import table
from benchmarks.cubes import measure

_NAMES, _TURNS = ("baseline", "cube", "cube_budget"), 6


def run(seconds: float | None) -> None:
    turns = [[measure(n, seconds or 12)[0]["cpu_share"] for n in _NAMES] for _ in range(_TURNS)]
    shares, rows = np.array(turns).T, []
    for name, share in zip(_NAMES, shares, strict=True):
        ratios = share / shares[0]
        rows.append(
            [
                name,
                f"{share.mean():.2%}",
                f"{share.mean() / shares[0].mean():.2f}",
                f"{ratios.min():.2f} to {ratios.max():.2f}",
            ]
        )
    table(["run", "CPU of a core", "CPU / baseline", "by turn"], rows)
