"""Excel workbooks, through openpyxl."""

import contextlib
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from .grid import Grid, Range, Row, address, within_limits
from .limits import MAX_BYTES, require_size
from .table import Table, listing

_UNSAVED = "\0"  # No cell can hold this.
_LONGEST_TEXT = 32_767
_NOT_XML = re.compile("[\0-\x08\v\f\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def require_openpyxl() -> Any:
    try:
        import openpyxl
    except ImportError:
        raise ValueError(
            "Workbooks need openpyxl: install jaxproj with its `excel` extra."
        ) from None
    return openpyxl


def read_sheet(data: bytes, name: str | None, area: Range | None, decimal: str) -> Grid:
    """With numbers spelled with that `decimal` mark."""
    with _naming_damage():
        archive = zipfile.ZipFile(io.BytesIO(data))
    require_size(_decompressed_size(archive), "Decompressed, the workbook")
    load = require_openpyxl().load_workbook
    with _naming_damage():
        book = load(io.BytesIO(data), read_only=True)
        # This flag says that the writer computed no formula. It is read from the XML,
        # since openpyxl reports it as set when it is absent.
        parts = (
            archive.read(x) for x in archive.namelist() if x.endswith("workbook.xml")
        )
        is_uncomputed = any(re.search(rb'fullCalcOnLoad="(1|true)"', x) for x in parts)
    sheet = _choose_sheet(book, name, decimal)
    rows = list(within_limits(_rows(sheet, decimal, is_uncomputed), area))
    for line, columns, cells in rows:
        if _UNSAVED in cells:
            cell = address(line, columns[cells.index(_UNSAVED)])
            raise ValueError(
                f"The formula in {cell} has no saved value. Open the workbook in a "
                "spreadsheet program, and save it again."
            )
    return Grid.build(rows, "")


def _decompressed_size(archive: zipfile.ZipFile) -> int:
    return sum(part.file_size for part in archive.filelist)


def _choose_sheet(book: Any, name: str | None, decimal: str) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name in sheets:
        return sheets[name]
    filled = [
        k for k, x in sheets.items() if any(row.cells for row in _rows(x, decimal))
    ]
    shown = [k for k in filled if sheets[k].sheet_state == "visible"] or filled
    if name is None and len(shown) == 1:
        return sheets[shown[0]]
    cause = f"the sheets {listing(map(repr, filled), 20)}" if filled else "no cells"
    raise ValueError(f"The workbook has {cause}. Name one with --sheet.")


@contextlib.contextmanager
def _naming_damage() -> Iterator[None]:
    try:
        # It warns of styles and extensions.
        with warnings.catch_warnings(action="ignore"):
            yield
    except MemoryError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise ValueError(f"This is no readable .xlsx workbook: {error}") from None


def _rows(sheet: Any, decimal: str, is_uncomputed: bool = False) -> Iterator[Row]:
    """Read by openpyxl's parser, since `iter_rows` pads rows and hides formulas."""
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> Any:
            cell = super().parse_cell(element)
            value, kind = cell["value"], cell["data_type"]
            is_blank = kind == "n" and (value is None or (is_uncomputed and value == 0))
            is_unsaved = is_blank and element.find(FORMULA_TAG) is not None
            return cell["column"], _UNSAVED if is_unsaved else _spelled(value, decimal)

    book = sheet.parent
    formats = book.epoch, book._date_formats, book._timedelta_formats
    with _naming_damage(), sheet._get_source() as source:
        for line, cells in Parser(
            source, sheet._shared_strings, True, *formats
        ).parse():
            filled: dict[Any, Any] = {column: text for column, text in cells if text}
            yield Row(line, list(filled), list(filled.values()))


def _spelled(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else str(value).strip()


def format_workbook(table: Table) -> bytes:
    openpyxl, labels = require_openpyxl(), table.labels or []
    for label in labels:
        if _NOT_XML.search(label) or len(label.encode("utf-16-le")) > 2 * _LONGEST_TEXT:
            raise ValueError(
                f"A workbook cannot hold the label {label[:40]!r}. Write CSV."
            )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Repaired")

    def cell(text: str, kind: str) -> Any:
        # Left to itself, openpyxl makes "=a" a formula, and cuts numbers to 16 digits.
        made = openpyxl.cell.WriteOnlyCell(sheet, text)
        made.data_type = kind
        if kind == "s":
            made.number_format = "@"
        return made

    if labels:
        sheet.append([None, *(cell(label, "s") for label in labels)])
    for i, row in enumerate(table.values.tolist()):
        numbers = [cell(repr(x), "n") for x in row]
        sheet.append([*(cell(label, "s") for label in labels[i : i + 1]), *numbers])
    book.save(content := io.BytesIO())
    if _decompressed_size(zipfile.ZipFile(content)) > MAX_BYTES:
        raise ValueError(
            "The workbook would be too large to read back. Write CSV or .npy."
        )
    return content.getvalue()
