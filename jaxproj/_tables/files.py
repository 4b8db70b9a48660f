"""Reading a table from a file. Every form becomes one grid of cells on the way."""

import io
import os
import re
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from .block import Block
from .by_labels import by_labels, restore_corners
from .grid import Grid, Range
from .layout import only_block
from .limits import MAX_BYTES, require_order, require_size
from .pairs import name_column, read_pairs
from .spelling import STARS, is_missing, parse_cells
from .table import Order, Table, Values, from_array, match_axes
from .text import decode, read_text
from .workbooks import read_sheet

_LARGEST_CORRELATION = 2  # An estimated correlation may exceed 1, but not this.
# Spreadsheets run a cell that starts like this, unless an apostrophe comes first.
FORMULA = re.compile(r"'*[=+\-@\t\r]")


class Options(NamedTuple):
    """What settles an ambiguous file."""

    encoding: str | None = None
    decimal: str | None = None
    labels: str | None = None
    triangle: str | None = None
    layout: str | None = None
    sheet: str | None = None
    area: Range | None = None
    value: str | None = None


class Cells(NamedTuple):
    """The entries as they are written. `place` says where one stands in the file."""

    texts: Shaped[np.ndarray, "n n"]
    place: Callable[[int, int], str]
    row_labels: list[str] | None
    column_labels: list[str] | None
    is_pairs: bool = False


def split_sheet(source: str) -> tuple[str, str | None]:
    """The path, and the sheet if it is written `book.xlsx:sheet`."""
    found = re.fullmatch(r"(.*\.xls[xm]):(.*)", source, re.IGNORECASE | re.DOTALL)
    return (
        (found[1], found[2]) if found and not os.path.exists(source) else (source, None)
    )


def read_source(path: str) -> bytes:
    """The content of a file, or of standard input for "-"."""
    if path == "-":
        data = sys.stdin.buffer.read(MAX_BYTES + 1)
    else:
        require_size(os.path.getsize(path))
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)  # A pipe has no size to check beforehand.
    require_size(len(data))
    return data


def read_grid(data: bytes, notes: list[str], options: Options) -> Grid | np.ndarray:
    """The cells of a text file or a sheet, or the array of a .npy file."""
    if data.startswith(b"PK\x03\x04"):
        return read_sheet(data, options.sheet, options.area, options.decimal or ".")
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(
            "This is an archive, or an old or locked workbook. Save it as .xlsx or CSV."
        )
    if options.sheet is not None:
        raise ValueError("This is not a workbook, so it has no --sheet.")
    if not data.startswith(np.lib.format.MAGIC_PREFIX):
        data = data.removesuffix(b"\x1a")  # DOS marks the end of a file so.
        return read_text(decode(data, options.encoding, notes), options.area)
    if options.area or options.value:
        raise ValueError("A .npy file is read whole, with no --range or --value.")
    return np.load(io.BytesIO(data), allow_pickle=False)


def parse_table(
    grid: Grid | np.ndarray, notes: list[str], options: Options, kind: str | None = None
) -> tuple[Table, Order]:
    """Return the matrix for that `kind`, and the order in which it took the columns.

    What was assumed is appended to `notes`.
    """
    if isinstance(grid, np.ndarray):
        cells, values, names = None, from_array(grid).values, None
        require_order(len(values))
    else:
        cells = _find_cells(grid, notes, options)
        values = _numbers(cells, grid.delimiter, options.decimal)
        _note_marks(cells, values, kind, notes)
        names = cells.row_labels or cells.column_labels
    order, is_matched = np.arange(len(values)), False
    if cells and cells.row_labels and cells.column_labels:
        names, order = match_axes(cells.row_labels, cells.column_labels)
        values, is_matched = values[:, order], True
    if names and isinstance(grid, Grid) and grid.delimiter:
        names = [x[1:] if x[:1] == "'" and FORMULA.match(x) else x for x in names]

    whole = _mirrored(values, options.triangle, notes)
    if kind == "correlation":
        _refuse_percentages(whole)
        if cells and cells.is_pairs:
            np.fill_diagonal(whole, np.nan_to_num(whole.diagonal(), nan=1))
        _settle_diagonal(whole, whole is not values and not is_matched, notes)
    return Table(whole, names), order


def _find_cells(grid: Grid, notes: list[str], options: Options) -> Cells:
    labels, layout = options.labels, "pairs" if options.value else options.layout
    may_match = layout != "pairs" and labels in (None, "both")
    if may_match:
        restore_corners(grid)
    matched = by_labels(grid, labels == "both") if may_match else []
    if layout == "pairs" or not (matched or layout or labels):
        first = name_column(grid, layout == "pairs")
        if first is not None or layout:
            names, rows, column = read_pairs(grid, first or 0, options.value, notes)
            texts = np.array([x or "" for x in (*grid.cells[:, column], "")], object)
            return Cells(
                texts[rows],
                lambda i, j: grid.place(rows.item(i, j), column),
                names,
                names,
                True,
            )
    block = only_block(grid, matched, labels)
    notes += grid.left_out(*block.extent)
    return _cells_of(grid, block)


def _cells_of(grid: Grid, block: Block) -> Cells:
    """A line of a text file may end early only in a triangle."""
    rows, columns = block.rows.lines, block.columns.lines
    texts, n = grid.cells[np.ix_(rows, columns)], len(rows)
    is_written = np.not_equal(texts, None)  # pyright: ignore
    lengths, texts = is_written.sum(axis=1), np.where(is_written, texts, "")
    # An upper triangle may be written without the blanks before each row.
    is_upper = lengths.tolist() == list(range(n, 0, -1))
    if is_upper:
        texts = np.stack([np.roll(row, i) for i, row in enumerate(texts)])
    elif lengths.min() < n and np.triu(texts != "", 1).any():
        raise ValueError(
            f"The matrix is not square: it has {n} rows, but line "
            f"{grid.lines[rows[lengths.argmin()]]} has {lengths.min()} entries. "
            "Write NaN for a missing one. If numbers are labels, pass --labels."
        )

    def place(i: int, j: int) -> str:
        return grid.place(rows[i], columns[j - i * is_upper])

    return Cells(
        texts, place, block.rows.labels(grid), block.columns.labels(grid.transposed())
    )


def _numbers(cells: Cells, delimiter: str, decimal: str | None) -> Values:
    def where(index: int) -> str:
        i, j = divmod(index, len(cells.texts))
        label = f": {cells.column_labels[j]!r}" if cells.column_labels else ""
        return cells.place(i, j) + label

    values = parse_cells(cells.texts.ravel().tolist(), delimiter, decimal, where)
    return values.reshape(cells.texts.shape)


def _note_marks(
    cells: Cells, values: Values, kind: str | None, notes: list[str]
) -> None:
    """Journals mark significance with stars, and put reliabilities on the diagonal."""
    if any(x != x.rstrip(STARS) for x in cells.texts.flat):
        notes.append("Ignored the stars after numbers.")
    marked = [x.startswith("(") for x in cells.texts.diagonal() if not is_missing(x)]
    if kind == "correlation" and any(marked):
        np.fill_diagonal(values, np.nan)
        _refuse_percentages(values)
        np.fill_diagonal(values, 1)
        notes.append("Took the diagonal in parentheses for reliabilities, and used 1.")
    elif kind is not None and marked and all(marked):
        raise ValueError(
            "The diagonal is in parentheses, as reliabilities are. Use the command "
            "`correlation`, or write minus signs if it is negative."
        )


def _mirrored(values: Values, triangle: str | None, notes: list[str]) -> Values:
    below = np.tri(len(values), k=-1, dtype=bool)
    for name, other in [("lower", below.T), ("upper", below)]:
        is_blank = len(values) > 1 and np.isnan(values[other]).all()
        if triangle == name or (triangle is None and is_blank):
            notes.append(f"Mirrored the {name} triangle.")
            return np.where(other, values.T, values)
        if triangle is None and not values[other].any() and values[other.T].any():
            raise ValueError(
                f"Only the {name} triangle is not zero. Pass --triangle {name} to "
                "mirror it, or --triangle both if the zeros are entries."
            )
    return values


def _refuse_percentages(values: Values) -> None:
    """Refuse correlations that seem to be percentages without percent signs."""
    diagonal = values.diagonal()[~np.isnan(values.diagonal())]
    largest = np.abs(np.nan_to_num(values)).max()
    if np.all(diagonal == 100) and largest > _LARGEST_CORRELATION:
        cause = (
            "The diagonal is 100"
            if diagonal.size
            else f"An entry is {largest:g} in size"
        )
        raise ValueError(f"{cause}. Add percent signs, or divide by 100.")


def _settle_diagonal(values: Values, is_bare_triangle: bool, notes: list[str]) -> None:
    """Fill a blank diagonal with ones, and refuse one that suggests a misreading."""
    diagonal = values.diagonal()
    if np.isnan(diagonal).all():
        np.fill_diagonal(values, 1)
        notes.append("Took the blank diagonal to be 1.")
    elif is_bare_triangle and not np.any(diagonal == 1):
        raise ValueError("The triangle seems to lack its diagonal. Add the ones.")
