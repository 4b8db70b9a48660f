"""Reading a table from a file. Every form becomes one grid of cells on the way."""

import io
import os
import re
import sys
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .cells import Row, decode, split
from .layout import Layout, find_layout
from .limits import MAX_BYTES, require_order, require_size
from .reshaping import as_pairs, drop_statistics, name_columns_from_comment
from .spelling import STARS, is_missing, parse_cells
from .table import Table, Values, from_array, match_axes
from .workbooks import read_sheet

_PROSE_ROWS = 100  # Allowed beyond the rows of the matrix.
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
    synonyms: Mapping[str, str] | None = None  # Words that stand for numbers.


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


def read_rows(data: bytes, notes: list[str], options: Options) -> tuple[list[Row], str]:
    """The rows of a text file or a sheet that are not blank, and any delimiter."""
    if data.startswith(b"PK\x03\x04"):
        return read_sheet(data, options.sheet, options.decimal or "."), ""
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(
            "This is an archive, or an old or locked workbook. Save it as .xlsx or CSV."
        )
    if options.sheet is not None:
        raise ValueError("This is not a workbook, so it has no --sheet.")
    return split(decode(data, options.encoding, notes))


def parse_table(
    data: bytes, notes: list[str], options: Options, kind: str | None = None
) -> Table:
    """Read a square matrix for that `kind`. What was assumed is appended to `notes`."""
    if data.startswith(np.lib.format.MAGIC_PREFIX):
        values, names = from_array(np.load(io.BytesIO(data), allow_pickle=False))
        require_order(len(values))
        has_both_labels = False
    else:
        rows, delimiter = read_rows(data, notes, options)
        layout, is_pairs = _find_grid(rows, notes, options)
        values = _numbers(layout, delimiter, options.decimal)
        _note_marks(layout, values, kind, notes)
        names = layout.row_labels or layout.column_labels
        has_both_labels = bool(layout.row_labels and layout.column_labels)
        if layout.row_labels and layout.column_labels:
            names, order = match_axes(layout.row_labels, layout.column_labels)
            values = values[:, order]
        if names and delimiter:
            names = [x[1:] if x[:1] == "'" and FORMULA.match(x) else x for x in names]
        if is_pairs and kind == "correlation":
            np.fill_diagonal(values, np.nan_to_num(values.diagonal(), nan=1))

    whole = _mirrored(values, options.triangle, notes)
    if kind == "correlation":
        _settle_diagonal(whole, whole is not values and not has_both_labels, notes)
    return Table(whole, names)


def _find_grid(
    rows: list[Row], notes: list[str], options: Options
) -> tuple[Layout, bool]:
    """Also say whether the file lists pairs."""
    if words := options.synonyms:
        rows = _with_numbers(rows, words)
    may_be_pairs = options.labels is None or options.layout == "pairs"
    if may_be_pairs and (grid := as_pairs(rows, options.layout, notes)):
        body = [Row(line, cells[1:]) for line, cells in grid[1:]]
        return Layout(body, 1, grid[0].cells[1:], grid[0].cells[1:]), True
    rows = drop_statistics(rows, notes)
    require_order(len(rows) - _PROSE_ROWS)
    require_order(
        max((row.extent - row.indent - _PROSE_ROWS for row in rows), default=0)
    )
    if options.labels in (None, "columns"):
        rows = name_columns_from_comment(rows, notes)
    layout = find_layout(rows, options.labels, notes)
    require_order(len(layout.body))
    return layout, False


def _with_numbers(rows: list[Row], words: Mapping[str, str]) -> list[Row]:
    return [Row(line, [words.get(x.lower(), x) for x in cells]) for line, cells in rows]


def _note_marks(
    layout: Layout, values: Values, kind: str | None, notes: list[str]
) -> None:
    """Journals mark significance with stars, and put reliabilities on the diagonal."""
    if any(x != x.rstrip(STARS) for row in layout.body for x in row.cells):
        notes.append("Ignored the stars after numbers.")
    diagonal = ["".join(row.cells[i : i + 1]) for i, row in enumerate(layout.body)]
    marked = [cell.startswith("(") for cell in diagonal if not is_missing(cell)]
    if kind == "correlation" and any(marked):
        np.fill_diagonal(values, 1)
        notes.append("Took the diagonal in parentheses for reliabilities, and used 1.")
    elif kind is not None and marked and all(marked):
        raise ValueError(
            "The diagonal is in parentheses, as reliabilities are. Use the command "
            "`correlation`, or write minus signs if it is negative."
        )


def _numbers(layout: Layout, delimiter: str, decimal: str | None) -> Values:
    n, lengths = len(layout.body), [len(row.cells) for row in layout.body]
    # An upper triangle may be written without the blanks before each row.
    is_upper = lengths == list(range(n, 0, -1))
    is_lower = all(i <= length <= i + 1 for i, length in enumerate(lengths))
    cells: list[str] = []
    for line, row in layout.body:
        if len(row) < n and not (is_upper or is_lower):
            raise ValueError(
                f"The matrix is not square: it has {n} rows, but line {line} has "
                f"{len(row)} entries. Write NaN for a missing one. If numbers are "
                "labels, pass --labels."
            )
        padding = [""] * (n - len(row))
        cells += padding + row if is_upper else row + padding

    def where(index: int) -> str:
        i, j = divmod(index, n)
        field = layout.first_column + j + 1 - (i if is_upper else 0)
        label = f": {layout.column_labels[j]!r}" if layout.column_labels else ""
        return f"line {layout.body[i].line}, column {field}{label}"

    return parse_cells(cells, delimiter, decimal, where).reshape(n, n)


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


def _settle_diagonal(values: Values, is_bare_triangle: bool, notes: list[str]) -> None:
    """Supply the ones of a correlation matrix, and refuse what hides a misreading."""
    diagonal = values.diagonal()
    if np.isnan(diagonal).all():
        np.fill_diagonal(values, 1)
        notes.append("Took the blank diagonal to be 1.")
    elif np.all(diagonal == 100):
        raise ValueError("The diagonal is 100. Add percent signs, or divide by 100.")
    elif is_bare_triangle and not np.any(diagonal == 1):
        raise ValueError("The triangle seems to lack its diagonal. Add the ones.")
