"""Finding the one square block of entries in a grid, and the labels that go with it.

A block is where a row and a column of the same labels cross, or else where numbers
touch. A line beside it that could be one of its own is never left out: the block must
be square with it.
"""

import numpy as np

from .block import Axis, Block, statistics
from .by_numbers import by_numbers
from .grid import Grid
from .limits import require_order
from .spelling import ENTRIES, Kind
from .table import listing


def only_block(grid: Grid, matched: list[Block], labels: str | None) -> Block:
    """`matched` comes from `by_labels`. `labels` says which axes have any."""
    is_free = np.isin(grid.kinds, ENTRIES)
    for block in matched:
        (rows, columns), (down, across) = block, block.span
        is_free[down, across] = False
        is_free[statistics(grid, rows, columns), across] = False
        is_free[down, statistics(grid.transposed(), columns, rows)] = False
    others = list(by_numbers(grid, is_free, labels))
    tables = [x for x in others if _is_table(grid, x)]
    found = matched + [x for x in tables if x.is_square or not matched] or others
    if not found:
        raise ValueError("Found no rows of numbers.")
    if len(found) > 1:
        areas = listing(map(str, sorted(x.area(grid) for x in found)))
        raise ValueError(f"There are several tables: {areas}. Choose one with --range.")
    require_order(max(len(axis.lines) for axis in found[0]))
    if not (block := found[0]).is_square:
        (rows, columns), named = block, block.columns.labels(grid.transposed())
        left, top = rows.labels(grid) or [], named or []
        odd = listing(repr(x) for x in left + top if (x in left) != (x in top))
        raise ValueError(
            f"The matrix in {block.area(grid)} is not square: it has "
            f"{len(columns.lines)} {'column labels' if named else 'columns'}, and "
            f"{len(rows.lines)} rows. "
            + f"Only one axis has {odd}. " * bool(left and top and odd)
            + "Name the table with --range, or pass --labels if numbers are labels."
        )
    _refuse_labels_beyond(grid, block.rows, block.columns)
    _refuse_labels_beyond(grid.transposed(), block.columns, block.rows)
    return block


def _refuse_labels_beyond(grid: Grid, rows: Axis, columns: Axis) -> None:
    """Rows that are labelled on the right need not be in the order of the columns."""
    names = columns.labels(grid.transposed())
    if names and len(names) > 1 and rows.labels_at is None:
        for cells in grid.cells[rows.lines, columns.lines[-1] + 1 :].T.tolist():
            if set(cells) == set(names) and cells != names:
                raise ValueError(
                    f"The labels {listing(map(repr, cells))} stand below or right of "
                    "the matrix. Move them above it, or to its left."
                )


def _is_table(grid: Grid, block: Block) -> bool:
    """Beside a table, a single number or a single line of them is a note."""
    kinds = grid.kinds[np.ix_(block.rows.lines, block.columns.lines)]
    return min(*kinds.shape, np.count_nonzero(kinds == Kind.NUMBER)) > 1
