"""Reading a table from CSV or .npy, and writing one whole or not at all."""

import csv
import io
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

from .cells import decode, split
from .layout import Layout, find_layout
from .spelling import parse_cells
from .table import Table, Values, from_array, order_of

MAX_BYTES = 100_000_000
MAX_ORDER = 4000
_PROSE_ROWS = 100  # Allowed beyond the rows of the matrix.
# Spreadsheets run a cell that starts like this, unless an apostrophe comes first.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def read_bytes(path: str) -> bytes:
    """The content of a file, or of standard input for "-"."""
    if path == "-":
        data = sys.stdin.buffer.read(MAX_BYTES + 1)
    else:
        _require_size(os.path.getsize(path))
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)  # A pipe has no size to check beforehand.
    _require_size(len(data))
    return data


def _require_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"The file is over the limit of {MAX_BYTES // 10**6} MB. Use "
            "`jaxproj.repair` from Python."
        )


def _require_order(n: int) -> None:
    if n > MAX_ORDER:
        raise ValueError(
            f"The table is over the limit of {MAX_ORDER} rows and columns. Use "
            "`jaxproj.repair` from Python."
        )


def parse_table(
    data: bytes,
    notes: list[str],
    *,
    unit_diagonal: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    labels: str | None = None,
    triangle: str | None = None,
) -> Table:
    """Read a square matrix. What had to be assumed is appended to `notes`."""
    if data.startswith(np.lib.format.MAGIC_PREFIX):
        values, names = from_array(np.load(io.BytesIO(data), allow_pickle=False))
        _require_order(len(values))
    else:
        rows, delimiter = split(decode(data, encoding, notes), MAX_ORDER + _PROSE_ROWS)
        _require_order(max((len(row.cells) - _PROSE_ROWS for row in rows), default=0))
        layout = find_layout(rows, labels, notes)
        _require_order(len(layout.body))
        values, names = _numbers(layout, delimiter, decimal), layout.column_labels
        if layout.row_labels and names:
            values = values[:, order_of(names, layout.row_labels, "The column labels")]
        if names := layout.row_labels or names:
            names = [x[1:] if x[:1] == "'" and _FORMULA.match(x) else x for x in names]

    whole = _mirrored(values, triangle, notes)
    if unit_diagonal:
        _settle_diagonal(whole, whole is not values and not names, notes)
    return Table(whole, names)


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


def format_table(table: Table, suffix: str) -> bytes:
    """The content of a file with this suffix. Every bit of every number survives."""
    if suffix == ".npy":
        np.save(binary := io.BytesIO(), table.values)
        return binary.getvalue()
    text = io.StringIO()
    delimiter = "\t" if suffix == ".tsv" else ","
    # Text is quoted, so that no other delimiter can split a formula off a label.
    writer = csv.writer(
        text, delimiter=delimiter, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC
    )
    if table.labels is None:
        writer.writerows(row.tolist() for row in table.values)
    else:
        names = ["'" + x if _FORMULA.match(x) else x for x in table.labels]
        writer.writerow(["", *names])
        writer.writerows(
            [x, *row.tolist()] for x, row in zip(names, table.values, strict=True)
        )
    # Excel reads a file as UTF-8 only if it has a byte-order mark.
    needs_mark = bool(suffix) and not text.getvalue().isascii()
    return text.getvalue().encode("utf-8-sig" if needs_mark else "utf-8")


def check_destination(path: Path) -> None:
    """Raise before the work is done if it could not be saved."""
    if path.suffix.lower() in (".xls", ".xlsx", ".ods", ".npz"):
        raise ValueError(f"Cannot write {path.suffix} files. Use .csv, .tsv or .npy.")
    if path.is_dir():
        raise ValueError(f"Cannot write {path}: it is a folder.")
    if not path.resolve().parent.is_dir():
        raise ValueError(f"Cannot write {path}: its folder does not exist.")
    if not os.access(path if path.exists() else path.resolve().parent, os.W_OK):
        raise ValueError(f"Cannot write {path}: permission denied.")


def write_whole(path: Path, content: bytes) -> None:
    """Replace the file in one step, so that a failure leaves the old one as it was."""
    if path.exists() and not path.is_file():  # A pipe or a device.
        path.write_bytes(content)
        return
    path = path.resolve()
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".jaxproj-") as folder:
        draft = Path(folder, path.name)
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
