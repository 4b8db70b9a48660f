"""A block of entries in a grid, and the labels that go with it."""

import re
from typing import NamedTuple

import numpy as np

from .grid import Grid, Range
from .spelling import Kind

# A full line of numbers is left out only if it has one of these labels. Any other may
# be a variable's.
_STATISTIC = re.compile(
    r"^\W*[mnpαμσ]\W*$|\b(s\.?[de]|st\.? ?dev|std|sig|p.values?|obs\w*|avg|average"
    r"|means?|median|min|max|m..imum|sum|total|count|sample|deviation|vol|volatility"
    r"|alpha|(co)?variance|skew\w*|kurt\w*|reliability|expected)\b",
    re.IGNORECASE,
)


class Axis(NamedTuple):
    """A block's rows, and the column of their labels. Or the same, transposed."""

    lines: list[int]
    labels_at: int | None = None

    def labels(self, grid: Grid) -> list[str] | None:
        if self.labels_at is None:
            return None
        return [grid.cells[i, self.labels_at] or "" for i in self.lines]


class Block(NamedTuple):
    rows: Axis
    columns: Axis

    @property
    def extent(self) -> tuple[list[int], list[int]]:
        """The rows and the columns, with those of the labels."""
        top, left = (
            [x.labels_at] if x.labels_at is not None else [] for x in self[::-1]
        )
        return top + self.rows.lines, left + self.columns.lines

    @property
    def span(self) -> tuple[slice, ...]:
        return tuple(slice(min(lines), max(lines) + 1) for lines in self.extent)

    @property
    def is_square(self) -> bool:
        return len(self.rows.lines) == len(self.columns.lines)

    def area(self, grid: Grid) -> Range:
        return grid.range_of(*self.extent)


def statistics(grid: Grid, rows: Axis, columns: Axis) -> list[int]:
    """The rows with a statistic's name anywhere before their entries."""
    before = slice(rows.labels_at or 0, columns.lines[0] + 1)
    places = np.argwhere(grid.kinds[:, before] == Kind.TEXT).tolist()
    return [i for i, j in places if _STATISTIC.search(grid.cells[:, before][i, j])]


def is_numbering(cells: list[str]) -> bool:
    counts = ([str(i + start) for i in range(len(cells))] for start in (0, 1))
    return len(cells) > 1 and cells in counts
