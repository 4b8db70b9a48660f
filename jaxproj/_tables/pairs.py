"""Lists with a pair of names and their value on each line."""

import math
from typing import NamedTuple
from unicodedata import normalize

import numpy as np
from jaxtyping import Int

from .grid import Grid
from .limits import require_order
from .spelling import Kind, is_missing, is_number, is_text, value_of
from .table import listing


class Pairs(NamedTuple):
    names: list[str]
    rows: Int[np.ndarray, "n n"]  # Where each pair's value is in the grid, or -1.
    column: int


def name_column(grid: Grid, is_certain: bool) -> int | None:
    """The first of the two columns of names, or `None` if this is no list of pairs."""
    is_numeric = grid.kinds == Kind.NUMBER
    rows = is_numeric.any(axis=1) & (np.count_nonzero(grid.kinds, axis=1) > 2)
    if not rows.any():
        return None
    kinds, cells = grid.kinds[rows], grid.cells[rows]
    is_named = (kinds == Kind.TEXT).mean(axis=0) > 0.5
    if named := np.flatnonzero(is_named[:-1] & is_named[1:]).tolist():
        return max(named, key=lambda j: len(set(cells[:, j]) & set(cells[:, j + 1])))
    first = int(np.argmax(kinds.any(axis=0)))
    if is_certain:
        return first
    lines = cells[:, first : first + 3].tolist()
    if is_numeric[~rows, first].sum() > len(lines):
        return None
    if is_numeric[rows, first + 3 :].any() or not kinds[:, first : first + 3].all():
        return None
    if 2 * sum(is_text(y) or (is_text(x) and is_missing(y)) for x, y, _ in lines) > len(
        lines
    ):
        return first
    above = grid.kinds[: rows.argmax(), first : first + 2]
    has_corner = np.any((above[:, 0] == Kind.BLANK) & (above[:, 1] != Kind.BLANK))
    if is_numeric[~rows][:, [first, first + 2]].any() or (
        has_corner and len(lines) < 4
    ):
        return None
    return first if _are_numbered_pairs(lines) else None


def _are_numbered_pairs(lines: list[list[str]]) -> bool:
    """A few lines of three numbers may also be a small matrix, with its labels."""
    names = [cell for cells in lines for cell in cells[:2]]
    if not all(x.isdecimal() or is_text(x) for x in names):
        return False
    if len(lines) > 3:
        return len(lines) > 4 or lines[0] not in (list("012"), list("123"))
    if any(map(is_text, names)) or len(lines) == 1:
        return not any(map(is_text, names))
    square = [cells[-len(lines) :] for cells in lines]
    is_symmetric = square == [list(column) for column in zip(*square, strict=True)]
    if is_symmetric or len({frozenset(cells[:2]) for cells in lines}) < len(lines):
        return False
    if len(set(names)) > 3 and all(x[2].lstrip("-").isdecimal() for x in lines):
        return len(lines) == 2
    raise ValueError(
        "These lines may be a small matrix, or pairs of numbered variables with their "
        "values. Pass --layout matrix or --layout pairs."
    )


def read_pairs(grid: Grid, first: int, value: str | None, notes: list[str]) -> Pairs:
    names, kinds = grid.cells[:, first : first + 2], grid.kinds
    is_named = kinds[:, first : first + 2].all(axis=1)
    has_value = (kinds[:, first + 2 :] == Kind.NUMBER) & is_named[:, None]
    columns = (first + 2 + np.flatnonzero(has_value.any(axis=0))).tolist()
    if not columns:
        raise ValueError("Found no line with two names and a value.")
    start, stop = np.flatnonzero(has_value.any(axis=1))[[0, -1]].tolist()
    known = set(names[has_value.any(axis=1)].ravel())
    is_known = np.array([not known.isdisjoint(pair) for pair in names.tolist()])

    # The header is the highest of the lines of words that lead up to the first value.
    header = None
    for i in reversed(range(start)):
        if not is_named[i]:
            break
        if kinds[i, columns[0]] == Kind.TEXT and not is_known[i]:
            header, start = i, i + 1
    column = _value_column(grid, header, columns, value)
    is_pair = is_named & (is_known | (kinds[:, column] != Kind.BLANK))
    is_pair[: 0 if header is None else start] = False
    is_pair[start:stop] |= kinds[start:stop, [first, first + 1, column]].any(axis=1)
    is_pair[stop:] |= is_known[stop:]
    rows = [
        i
        for i in np.flatnonzero(is_pair).tolist()
        if not (names[i, 0] or "").startswith("# ")
    ]
    notes.append("Read one pair from each line.")
    notes += grid.left_out(
        rows if header is None else [header, *rows], [first, first + 1, column]
    )
    return _arrange(grid, rows, first, column, notes)


def _value_column(
    grid: Grid, header: int | None, columns: list[int], value: str | None
) -> int:
    if value is None and len(columns) == 1:
        return columns[0]
    if header is None:
        raise ValueError(
            f"The pairs have {len(columns)} columns of values, and no header for "
            "--value to choose from. Add one, or end --range at the right column."
        )
    titles = [grid.cells[header, j] or "" for j in columns]
    for fold in str, str.casefold:
        chosen = [
            j
            for j, x in zip(columns, titles, strict=True)
            if fold(x) == fold(value or "\0")
        ]
        if len(chosen) == 1:
            return chosen[0]
    raise ValueError(
        f"The pairs have values in the columns {listing(map(repr, titles), 20)} of "
        f"line {grid.lines[header]}. Choose one with --value."
    )


def _arrange(
    grid: Grid, rows: list[int], first: int, column: int, notes: list[str]
) -> Pairs:
    found: dict[tuple[str, str], int] = {}
    spellings: dict[str, str] = {}  # Unicode has several for one name.
    for i in rows:
        pair, value = grid.cells[i, first : first + 2], grid.cells[i, column] or ""
        if not all(pair):
            raise ValueError(f"Line {grid.lines[i]} is not two names and a value.")
        if not is_number(value) and not is_missing(value):
            raise ValueError(
                f"{value[:40]!r} ({grid.place(i, column)}) is not a number."
            )
        x, y = (spellings.setdefault(normalize("NFKC", name), name) for name in pair)
        earlier = found.get((x, y))
        if earlier is None or is_missing(known := grid.cells[earlier, column] or ""):
            found[x, y] = found[y, x] = i
        # A matrix that was computed need not equal its mirror to the last bit.
        elif not is_missing(value) and not math.isclose(*map(value_of, (known, value))):
            raise ValueError(
                f"({x!r}, {y!r}) has two values: {known} in line "
                f"{grid.lines[earlier]}, and {value} in line {grid.lines[i]}."
            )
    names = list(spellings.values())
    require_order(len(names))
    alike: dict[str, str] = {}
    for name in names:
        if (other := alike.setdefault(name.casefold().rstrip("."), name)) != name:
            notes.append(f"Took {other!r} and {name!r} for two variables.")
    if all(map(str.isdecimal, names)):
        names.sort(key=int)
    return Pairs(
        names, np.array([[found.get((x, y), -1) for y in names] for x in names]), column
    )
