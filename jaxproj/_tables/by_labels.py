"""Blocks whose rows and columns have the same labels, in any order."""

import functools
import itertools
import re
import unicodedata
from collections import Counter

import numpy as np

from .block import Axis, Block, is_numbering, statistics
from .grid import Grid
from .spelling import ENTRIES, WORDS, Kind


def restore_corners(grid: Grid) -> None:
    """R leaves out the corner cell, so its header starts above the rows' labels."""
    for i in _label_lines(grid):
        j, n = int(np.argmax(grid.kinds[i] > 0)), np.count_nonzero(grid.kinds[i])
        if n < 2 or not np.all(grid.kinds[i, j : j + n]):
            continue
        below = slice(i + 1, i + n + 1)
        names, firsts = grid.cells[i, j : j + n], grid.cells[below, j]
        is_wider = np.isin(grid.kinds[below, j + n], ENTRIES).any()
        are_alike = sorted(map(_key, names)) == sorted(_key(x or "") for x in firsts)
        if np.isin(grid.kinds[i], WORDS).any():
            is_counted = len(firsts) == n and is_numbering(firsts.tolist())
            is_header = are_alike or (is_counted and is_wider)
        else:
            is_header = are_alike and is_wider and grid.cells[i, j + n] != ""
        if is_header and Kind.TEXT not in grid.kinds[below, j + 1]:
            grid.cells[i, j : j + n + 1] = None, *names
            grid.kinds[i, j : j + n + 1] = Kind.BLANK, *grid.kinds[i, j : j + n]


def by_labels(grid: Grid, is_certain: bool) -> list[Block]:
    """Find such blocks. With `is_certain`, numbers may be labels without a check."""
    flipped, seeds = grid.transposed(), []
    keys = functools.cache(lambda j: [_key(x or "") for x in grid.cells[:, j]])
    key_set = functools.cache(lambda j: set(keys(j)) - {""})
    margins = _label_lines(flipped)
    for i in _label_lines(grid):
        header = [_key(x or "") for x in grid.cells[i]]
        for j in margins:
            if len(key_set(j).intersection(header[j + 1 :])) < 2:
                continue
            left, top = keys(j)[i + 1 :], header[j + 1 :]
            rows = Axis(_matching(left, top, i + 1), j)
            seed = Block(rows, Axis(_matching(top, left, j + 1), i))
            has_words = np.isin(grid.kinds[rows.lines, j], WORDS).any()
            if len(rows.lines) > 1:
                seeds.append((has_words, len(rows.lines), i, j, seed))
    blocks, is_taken = [], np.zeros(grid.kinds.shape, bool)
    for has_words, *_, seed in sorted(seeds, reverse=True):
        inside = np.ix_(seed.rows.lines, seed.columns.lines)
        if is_taken[inside].any() or Kind.NUMBER not in grid.kinds[inside]:
            continue
        if not has_words and not _are_labels(grid, seed, is_certain):
            continue
        rows, columns = _without_summaries(grid, seed)
        rows, columns = _grown(grid, rows, columns), _grown(flipped, columns, rows)
        blocks.append(
            Block(_squared(grid, rows, columns), _squared(flipped, columns, rows))
        )
        is_taken[blocks[-1].span] = True
    return blocks


@functools.lru_cache(2**14)
def _key(label: str) -> str:
    """A key under which a label matches R's rewriting, or a journal's numbering."""
    if numbered := re.match(r"\(?(\d+)(?:[.)]\s+\S|\)$|\.$)", label):
        return numbered[1]
    label = unicodedata.normalize("NFC", label).casefold()
    return re.sub(r"^x(?=\d)|(?<=\w)\.$", "", re.sub(r"(?<!^)\W", ".", label))


def _label_lines(grid: Grid) -> list[int]:
    """The rows that may be headers: those with inner words, or where numbers begin."""
    is_word, is_number = np.isin(grid.kinds, WORDS), grid.kinds == Kind.NUMBER
    counts, gaps = is_number.sum(axis=1), np.diff(grid.lines, prepend=0) > 1
    is_inner = np.cumsum(grid.kinds > 0, axis=1, dtype=np.int32) > 1
    is_header = (is_word & (is_inner | np.roll(is_number, -1, axis=0))).any(axis=1)
    # A row that is like both of its neighbours lies within a table, or a list of pairs.
    is_alike = np.all(grid.kinds[1:] == grid.kinds[:-1], axis=1)
    is_header[1:-1] &= ~(is_alike[1:] & is_alike[:-1])
    begins = gaps | (counts > 2 * np.r_[0, counts[:-1]])
    return np.flatnonzero(is_header | begins).tolist()


def _matching(keys: list[str], others: list[str], start: int) -> list[int]:
    unused = Counter(filter(None, others))
    return [i for i, key in enumerate(keys, start) if _use(unused, key)]


def _use(unused: Counter[str], key: str) -> bool:
    unused[key] -= 1
    return unused[key] >= 0


def _are_labels(grid: Grid, seed: Block, is_certain: bool) -> bool:
    """Whether a matching first row and column of numbers are labels.

    Those of a symmetric matrix without labels match too.
    """
    (top, *rows), (left, *columns) = seed.extent
    corner = grid.kinds[top, left]
    down, across = seed.rows.labels(grid) or [], seed.columns.labels(grid.transposed())
    numbers = grid.cells[top, left:][grid.kinds[top, left:] == Kind.NUMBER]
    if corner == Kind.NUMBER or len(set(down)) < len(down) or set(numbers) - set(down):
        return False
    is_counting = all(map(str.isdecimal, down)) and down == sorted(down, key=int)
    is_certain |= grid.cells[top, left] is None  # Its corner was restored.
    if is_certain or corner == Kind.TEXT or down != across:
        return True
    if np.isin(grid.kinds[rows, columns], [Kind.BLANK, Kind.MISSING]).all():
        return False
    if is_counting and corner == Kind.BLANK:
        return True
    raise ValueError(
        f"Line {grid.lines[top]} starts with {grid.cells[top, left]!r} and goes on "
        "with numbers. If they are labels, pass --labels both; if entries, "
        "--labels none."
    )


def _without_summaries(grid: Grid, block: Block) -> Block:
    """Drop a row and a column named like a statistic, if their shared cell is blank."""
    rows, columns = block
    down, across = rows.labels(grid) or [], columns.labels(grid.transposed()) or []
    partners = dict(zip(map(_key, across), columns.lines, strict=True))
    mirrors = [partners[_key(x)] for x in down]
    cells = grid.cells[np.ix_(rows.lines, mirrors)]
    named = statistics(grid, rows, columns)
    for k, (i, j) in enumerate(zip(rows.lines, mirrors, strict=True)):
        if i in named and cells[k, k] == "" and len(rows.lines) > 2:
            pairs = zip(block.rows.lines, cells[k], cells[:, k], strict=True)
            clashes = (x and y and x != y for line, x, y in pairs if line not in named)
            if any(clashes) or any(cells.diagonal()):
                rows = rows._replace(lines=[x for x in rows.lines if x != i])
                columns = columns._replace(lines=[x for x in columns.lines if x != j])
    return Block(rows, columns)


def _grown(grid: Grid, rows: Axis, columns: Axis) -> Axis:
    """Add the rows, among these or directly below, that hold entries too."""
    (first, *_, last), top = rows.lines, columns.labels_at or 0
    counts = np.isin(grid.kinds[:, columns.lines], ENTRIES).sum(axis=1)
    is_full, steps = 2 * counts > len(columns.lines), np.diff(grid.lines)
    while last + 1 < len(counts) and steps[last] == 1 and is_full[last + 1]:
        last += 1
    between = {
        i for i in range(top + 1, last + 1) if (counts[i] if i > first else is_full[i])
    }
    others = between - set(statistics(grid, rows, columns))
    return rows._replace(lines=sorted({*rows.lines, *others}))


def _squared(grid: Grid, rows: Axis, columns: Axis) -> Axis:
    """Add nearby rows until the block is square, for a triangle's short end rows."""
    spare = range((columns.labels_at or 0) + 1, len(grid.lines))
    near = [
        *range(rows.lines[0] - 1, spare.start - 1, -1),
        *range(rows.lines[-1] + 1, spare.stop),
    ]
    has_entry = np.isin(grid.kinds[:, columns.lines], ENTRIES).any(axis=1)
    known = set(statistics(grid, rows, columns))
    usable = (i for i in near if has_entry[i] and i not in known)
    extra = itertools.islice(usable, max(len(columns.lines) - len(rows.lines), 0))
    return rows._replace(lines=sorted([*rows.lines, *extra]))
