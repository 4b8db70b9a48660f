"""Excel workbooks, through openpyxl."""

import contextlib
import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from .cells import Row
from .limits import require_size
from .table import Table, listing

_LAST_ROW = 2**20  # Excel's.


def require_openpyxl() -> Any:
    try:
        import openpyxl
    except ImportError:
        raise ValueError(
            "Workbooks need openpyxl: install jaxproj with its `excel` extra."
        ) from None
    return openpyxl


def read_sheet(data: bytes, name: str | None, decimal: str) -> list[Row]:
    """The rows that are not blank, with numbers spelled with that `decimal` mark."""
    with _naming_damage():
        size = sum(
            part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).filelist
        )
    require_size(size, "Decompressed, the workbook")
    load = require_openpyxl().load_workbook
    with _naming_damage():
        values, formulas = (
            load(io.BytesIO(data), read_only=True, data_only=is_computed)
            for is_computed in (True, False)
        )
        names = [x.title for x in values.worksheets if next(_filled(x), None)]
    if name is None and len(names) == 1:
        name = names[0]
    if name not in values.sheetnames:
        cause = (
            "has no cells"
            if not names
            else f"has the sheets {listing(map(repr, names), 20)}"
        )
        raise ValueError(f"The workbook {cause}. Name one with --sheet.")
    with _naming_damage():
        found = {(cell.row, cell.column): cell for cell in _filled(values[name], True)}
        computed = [x for x in _filled(formulas[name]) if x.data_type == "f"]
    for cell in computed:
        saved = found.get((cell.row, cell.column))
        if saved is None or (saved.value is None and saved.data_type == "n"):
            raise ValueError(
                f"The formula in {cell.coordinate} has no saved value. Open the "
                "workbook in a spreadsheet program, and save it again."
            )
    rows: dict[int, list[str]] = {}
    for (line, column), cell in found.items():
        if text := _spelled(cell.value, decimal):
            cells = rows.setdefault(line, [])
            cells += [""] * (column - 1 - len(cells)) + [text]
    width = max(map(len, rows.values()), default=0)
    require_size(width * len(rows), "With its blank cells, the sheet")
    return [Row(line, x + [""] * (width - len(x))) for line, x in rows.items()]


@contextlib.contextmanager
def _naming_damage() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # Of styles and extensions.
            yield
    except MemoryError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise ValueError(f"This is no readable .xlsx workbook: {error}") from None


def _filled(sheet: Any, with_empty_text: bool = False) -> Iterator[Any]:
    sheet.reset_dimensions()  # Some programs declare them wrongly.
    for _, row in zip(range(_LAST_ROW), sheet.iter_rows(), strict=False):
        for cell in row:
            if cell.value is not None or (with_empty_text and cell.data_type != "n"):
                yield cell


def _spelled(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else str(value).strip()


def format_workbook(table: Table) -> bytes:
    openpyxl = require_openpyxl()
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Repaired")

    def cell(text: str, kind: str) -> Any:
        # Left to itself, openpyxl makes "=a" a formula, and cuts numbers to 16 digits.
        try:
            made = openpyxl.cell.WriteOnlyCell(sheet, text)
        except openpyxl.utils.exceptions.IllegalCharacterError:
            raise ValueError(f"A workbook cannot hold the label {text!r}.") from None
        made.data_type = kind
        if kind == "s":
            made.number_format = "@"
        return made

    labels = table.labels or []
    if labels:
        sheet.append([None, *(cell(label, "s") for label in labels)])
    for i, row in enumerate(table.values.tolist()):
        numbers = [cell(repr(x), "n") for x in row]
        sheet.append([*(cell(label, "s") for label in labels[i : i + 1]), *numbers])
    book.save(content := io.BytesIO())
    return content.getvalue()
