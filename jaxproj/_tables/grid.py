"""The cells of a sheet or a text file, without its blank rows and columns."""

import itertools
import re
import string
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from .limits import LAST_COLUMN, LAST_ROW, MAX_ORDER, require_order
from .spelling import Kind, is_number, kind_of
from .table import listing

_MOST_LINES = MAX_ORDER + 100  # With labels, titles and notes.
_WIDEST_PAIR = 20


class Row(NamedTuple):
    """Lines and columns count from 1. A text file's row includes its blank cells."""

    line: int
    columns: range | list[int]
    cells: list[str]


class Range(NamedTuple):
    top: int
    left: int
    bottom: int
    right: int

    @staticmethod
    def parse(text: str) -> "Range":
        corner = r"\$?([A-Z]{1,3})\$?([1-9][0-9]*)"
        if not (found := re.fullmatch(f"{corner}:{corner}", text.strip().upper())):
            raise ValueError(
                f"--range must be two corners, such as B3:F7, not {text!r}."
            )
        top, bottom = sorted([int(found[2]), int(found[4])])
        left, right = sorted([_column_number(found[1]), _column_number(found[3])])
        return Range(top, left, bottom, right)

    def __str__(self) -> str:
        return f"{address(self.top, self.left)}:{address(self.bottom, self.right)}"


def _column_number(letters: str) -> int:
    return sum((ord(x) - ord("@")) * 26**i for i, x in enumerate(reversed(letters)))


def address(line: int, column: int) -> str:
    letters = ""
    while column:
        column, place = divmod(column - 1, 26)
        letters = string.ascii_uppercase[place] + letters
    return f"{letters}{line}"


def within_limits(rows: Iterable[Row], area: Range | None) -> Iterator[Row]:
    """The rows in `area` that are not blank. It stops as soon as there are too many."""
    count, blanks, names = 0, 0, set()
    for line, columns, cells in rows:
        if area and line > area.bottom:
            return
        if area:
            inside = [k for k, j in enumerate(columns) if area.left <= j <= area.right]
            inside = inside if line >= area.top else []
            columns, cells = [columns[k] for k in inside], [cells[k] for k in inside]
        require_order(len(cells), LAST_COLUMN)
        filled = list(filter(None, cells))
        if len(filled) > MAX_ORDER:
            require_order(len(filled), _MOST_LINES)
            require_order(sum(map(is_number, filled)))
        if not filled:
            require_order(blanks := blanks + 1, 2 * LAST_ROW)
            continue
        # A list of pairs is longer: each name may stand beside every other.
        if len(filled) <= _WIDEST_PAIR:
            names.update(filled[1:2])
        require_order(count := count + 1, _MOST_LINES * max(len(names), 1))
        require_order(len(names), _MOST_LINES)
        yield Row(line, columns, cells)


class Grid(NamedTuple):
    """A cell is `None` beyond the end of its line, and a sheet has no `delimiter`."""

    lines: Int[np.ndarray, " r"]
    columns: Int[np.ndarray, " c"]
    cells: Shaped[np.ndarray, "r c"]
    kinds: Int[np.ndarray, "r c"]
    delimiter: str

    @staticmethod
    def build(rows: list[Row], delimiter: str) -> "Grid":
        used = sorted(
            {j for _, at, cells in rows for j in itertools.compress(at, cells)}
        )
        # A blank last column leaves room for a triangle without its diagonal.
        columns = [*used, max(used, default=0) + 1]
        require_order(len(columns), _MOST_LINES)
        cells = np.empty((len(rows), len(columns)), object)
        for i, row in enumerate(rows):
            found = dict(zip(row.columns, row.cells, strict=True))
            cells[i] = [found.get(j, None if delimiter else "") for j in columns]
        kinds = np.fromiter(map(kind_of, cells.flat), np.int8).reshape(cells.shape)
        lines = np.array([row.line for row in rows], int)
        return Grid(lines, np.array(columns), cells, kinds, delimiter)

    def transposed(self) -> "Grid":
        return Grid(
            self.columns, self.lines, self.cells.T, self.kinds.T, self.delimiter
        )

    def place(self, i: int, j: int) -> str:
        line, column = int(self.lines[i]), int(self.columns[j])
        if self.delimiter:
            return f"line {line}, column {column}"
        return f"cell {address(line, column)}"

    def range_of(self, rows: list[int], columns: list[int]) -> Range:
        lines, places = self.lines[rows].tolist(), self.columns[columns].tolist()
        return Range(min(lines), min(places), max(lines), max(places))

    def left_out(self, rows: list[int], columns: list[int]) -> list[str]:
        """One note on the cells outside these: the first of each row or column."""
        is_outside = self.kinds != Kind.BLANK
        is_outside[np.ix_(rows, columns)] = False
        firsts, used = {}, set(rows)
        for i, j in np.argwhere(is_outside).tolist():
            firsts.setdefault(("column", j) if i in used else ("row", i), (i, j))
        if not firsts:
            return []
        lines, places = self.lines.tolist(), self.columns.tolist()
        named = (
            f"{self.cells[i, j][:30]!r} ({address(lines[i], places[j])})"
            for i, j in firsts.values()
        )
        area = self.range_of(rows, columns)
        return [f"Read {area}, and left out {listing(named, 4)}."]
