"""Blocks of numbers that touch, with any labels above them or on their left."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool

from .block import Axis, Block, is_numbering, statistics
from .grid import Grid
from .spelling import ENTRIES, WORDS, Kind


def by_numbers(
    grid: Grid, is_free: Bool[np.ndarray, "r c"], labels: str | None
) -> Iterator[Block]:
    """Search the `is_free` cells. Blank lines split a block only into squares."""
    if Kind.NUMBER not in grid.kinds[is_free]:
        return
    from scipy.ndimage import find_objects, label  # It is slow to import.

    label(is_free, np.ones((3, 3)), islands := np.zeros(is_free.shape, np.int32))
    is_taken = np.zeros_like(is_free)
    tallest_first = sorted(find_objects(islands), key=lambda x: x[0].start - x[0].stop)
    for down, across in tallest_first:
        if is_taken[down, across].all() or Kind.NUMBER not in grid.kinds[down, across]:
            continue
        # Only words divide these rows. A column that is blank in them does not.
        filled = np.flatnonzero(grid.kinds[down].any(axis=0)).tolist()
        groups = itertools.groupby(filled, is_free[down].any(axis=0).item)
        columns = next(x for x in (list(x) for _, x in groups) if across.start in x)
        rows = range(down.start, down.stop)
        is_taken[down, columns] = True
        parts = list(
            itertools.product(_runs(rows, grid.lines), _runs(columns, grid.columns))
        )
        are_tables = all(
            len(x) == len(y) > 1 and np.all(grid.kinds[x, y] == Kind.NUMBER)
            for x, y in parts
        )
        for part in parts if are_tables else [(list(rows), columns)]:
            yield _with_labels(grid, *part, labels)


def _runs(lines: Sequence[int], places: np.ndarray) -> list[list[int]]:
    """The lines, divided where the file has blank ones between them."""
    return [list(run) for _, run in itertools.groupby(lines, lambda i: places[i] - i)]


def _with_labels(
    grid: Grid, rows: list[int], columns: list[int], labels: str | None
) -> Block:
    """Find a block's labels, and split off those that look like entries, as NA does."""
    flipped, firsts = grid.transposed(), grid.kinds[rows, columns[0]]
    left = _labels_before(flipped, columns[0], rows, len(rows) // 2 + 1)
    numbers = grid.cells[rows, columns[0]][np.isin(firsts, ENTRIES)].tolist()
    is_word = np.isin(firsts, WORDS)
    is_named = is_word.mean() > 0.5 or (is_word[1:].any() and Kind.NUMBER not in firsts)
    is_numbered = is_numbering(numbers) and len(columns) == len(numbers) + 1
    is_told = labels in ("both", "rows") and left is None
    if len(columns) > 1 and (is_told or (labels is None and (is_named or is_numbered))):
        left, *columns = columns

    summaries = statistics(grid, Axis(rows, left), Axis(columns))
    is_header = labels in ("both", "columns")
    while len(rows) > len(columns):
        cells, kinds = grid.cells[rows[0], columns], grid.kinds[rows[0], columns]
        is_summary = rows[-1] in summaries and kinds.any()
        if is_summary or _is_prose(grid, rows[-1], rows[-2], columns):
            rows = rows[:-1]
        elif (
            _is_prose(grid, rows[0], rows[1], columns)
            or np.isin(kinds, WORDS).any()
            or (
                len(rows) == len(columns) + 1
                and (is_header or is_numbering(cells.tolist()))
            )
        ):
            rows = rows[1:]
        else:
            break

    top = _labels_before(grid, rows[0], columns, len(columns))
    if is_header and rows[0] and grid.kinds[rows[0] - 1, columns].all():
        top = rows[0] - 1
    if labels in ("rows", "none") or (
        len(columns) == 1 and left is None and not labels
    ):
        top = None
    if top is not None:
        # A label with nothing under it may be that of a variable.
        is_bare = (grid.kinds[top] != Kind.BLANK) & ~grid.kinds[rows].any(axis=0)
        columns = sorted(
            columns + [j for j in (columns[0] - 1, columns[-1] + 1) if is_bare[j]]
        )
    elif left is None:
        steps = np.diff(grid.lines[rows]), np.diff(grid.columns[columns])
        if any(min(pair) > 1 for pair in zip(*steps, strict=False)):
            raise ValueError(
                f"A row and a column of {grid.range_of(rows, columns)} are both blank. "
                "Delete them, or write NaN if they are a variable's."
            )
    return Block(
        Axis(rows, None if labels in ("columns", "none") else left), Axis(columns, top)
    )


def _labels_before(
    grid: Grid, first: int, columns: list[int], least: int
) -> int | None:
    """The nearest row above `first` that has at least so many labels in `columns`."""
    for i in reversed(range(first)):
        kinds = grid.kinds[i, columns]
        if np.count_nonzero(kinds) >= least:
            cells = grid.cells[i, columns].tolist()
            return i if np.isin(kinds, WORDS).any() or is_numbering(cells) else None
    return None


def _is_prose(grid: Grid, i: int, neighbour: int, columns: list[int]) -> bool:
    """Whether row `i` is a note with a few numbers, and not the tip of a triangle."""
    kinds = grid.kinds[np.ix_([i, neighbour], columns)]
    own, other = np.isin(kinds, ENTRIES).sum(axis=1)
    is_tip = other == own + 1 and Kind.TEXT not in kinds[1]
    return Kind.TEXT in grid.kinds[i] and 2 * own <= len(columns) and not is_tip
