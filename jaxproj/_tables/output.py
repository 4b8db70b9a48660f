"""Writing a table and its report, whole or not at all."""

import csv
import io
import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from .files import FORMULA, split_sheet
from .table import Table
from .workbooks import format_workbook, require_openpyxl


def format_table(table: Table, suffix: str) -> bytes:
    """The content of a file with this suffix. Every bit of every number survives."""
    if suffix == ".npy":
        np.save(binary := io.BytesIO(), table.values)
        return binary.getvalue()
    if suffix == ".xlsx":
        return format_workbook(table)
    text = io.StringIO()
    delimiter = "\t" if suffix == ".tsv" else ","
    # Text is quoted, so that no other delimiter can split a formula off a label.
    writer = csv.writer(
        text, delimiter=delimiter, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC
    )
    if table.labels is None:
        writer.writerows(row.tolist() for row in table.values)
    else:
        names = ["'" + x if FORMULA.match(x) else x for x in table.labels]
        writer.writerow(["", *names])
        writer.writerows(
            [x, *row.tolist()] for x, row in zip(names, table.values, strict=True)
        )
    # Excel reads a file as UTF-8 only if it has a byte-order mark.
    needs_mark = bool(suffix) and not text.getvalue().isascii()
    return text.getvalue().encode("utf-8-sig" if needs_mark else "utf-8")


def report_fields(result: Any, notes: list[str]) -> dict[str, Any]:
    """The attributes of a `Repair` for JSON, which has no NaN."""
    before = result.min_eigenvalue_before
    return {
        "distance": result.distance,
        "min_eigenvalue_before": None if np.isnan(before) else before,
        "min_eigenvalue_after": result.min_eigenvalue_after,
        "moves": [move._asdict() for move in result.moves],
        "steps": result.steps,
        "notes": [*notes, *result.notes],
    }


def check_destinations(
    matrix: Path | None, report: Path | None, sources: list[str]
) -> None:
    """Raise before the work is done if it could not be saved, or would destroy more."""
    read = {Path(split_sheet(source)[0]).resolve() for source in sources}
    printed = Path("-")
    taken = {(matrix or printed).resolve(), *read - {printed.resolve()}}
    if report and report.resolve() in taken:
        raise ValueError("--json needs a file of its own.")
    if matrix and matrix.suffix.lower() == ".xlsx":
        require_openpyxl()
        if matrix.resolve() in read:
            raise ValueError(
                f"Cannot write {matrix}: the rest of that workbook would be lost."
            )
    for path in {matrix, report} - {printed}:
        if path is not None:
            _check_writable(path)


def _check_writable(path: Path) -> None:
    if path.suffix.lower() in (".xls", ".xlsm", ".ods", ".npz"):
        raise ValueError(f"Cannot write {path.suffix}. Use .csv, .tsv, .xlsx or .npy.")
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
