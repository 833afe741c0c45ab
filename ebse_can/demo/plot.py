"""Curves and marks in Braille characters, each of which is a grid of 2 by 4 dots."""

from collections.abc import Sequence
from itertools import groupby
from typing import TypeAlias

from rich.text import Text

DOTS_ACROSS, DOTS_DOWN = 2, 4
BLANK = 0x2800
DOT_BITS = ((0x01, 0x08), (0x02, 0x10), (0x04, 0x20), (0x40, 0x80))  # from the top, from the left

Grid: TypeAlias = list[list[int]]
"""The dots of each character, by row from the top."""


def _grid(columns: int, rows: int) -> Grid:
    return [[0] * -(-columns // DOTS_ACROSS) for _ in range(rows)]


def _stroke(grid: Grid, column: int, heights: range) -> None:
    for height in heights:
        row, down = divmod(len(grid) * DOTS_DOWN - 1 - height, DOTS_DOWN)
        grid[row][column // DOTS_ACROSS] |= DOT_BITS[down][column % DOTS_ACROSS]


def curve(columns: Sequence[Sequence[float]], low: float, high: float, rows: int) -> Grid:
    """Each column of dots spans its own values, and joins the one before unless that is empty."""
    grid, top = _grid(len(columns), rows), rows * DOTS_DOWN - 1
    before: Sequence[float] = ()
    for column, values in enumerate(columns):
        if values:
            ends = min(*values, *before, high), max(*values, *before, low)
            first, last = (min(max(round((v - low) / (high - low) * top), 0), top) for v in ends)
            _stroke(grid, column, range(first, last + 1))
        before = values[-1:]
    return grid


def marks(counts: Sequence[int], rows: int) -> Grid:
    """A dot for each thing counted, stacked as far as there is room."""
    grid = _grid(len(counts), rows)
    for column, count in enumerate(counts):
        _stroke(grid, column, range(min(count, rows * DOTS_DOWN)))
    return grid


def paint(layers: dict[str, Grid], shared_style: str = "") -> list[Text]:
    """`layers` are by style. A character has one colour: `shared_style`, where layers meet."""
    lines = []
    for rows in zip(*layers.values(), strict=True):
        cells = []
        for dots in zip(*rows, strict=True):
            styles, union = [style for style, bits in zip(layers, dots, strict=True) if bits], 0
            for bits in dots:
                union |= bits
            style = shared_style if len(styles) > 1 else "".join(styles)
            cells.append((chr(BLANK + union) if union else " ", style))
        runs = groupby(cells, key=lambda cell: cell[1])
        lines.append(Text.assemble(*(("".join(c for c, _ in run), style) for style, run in runs)))
    return lines
