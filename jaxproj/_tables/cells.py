"""From the bytes of a text file to rows of cells."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from .spelling import is_number, is_text

# By preference: a comma may also be a decimal mark, and a space part of a label.
_DELIMITERS = "\t;|, "
_ROWS_SNIFFED = 30
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),  # It begins like that of UTF-16.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


class Row(NamedTuple):
    line: int
    cells: list[str]


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError("This is a workbook or an archive. Save the matrix as CSV.")
    encoding = encoding or next((e for bom, e in _MARKS if data.startswith(bom)), None)
    if encoding is None and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding:
                raise
            text = data.decode("cp1252")
            notes.append("Read as Windows-1252. If labels look wrong, pass --encoding.")
    except (UnicodeError, LookupError) as error:
        raise ValueError(
            f"Cannot decode the text ({error}). Pass --encoding."
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError("This is a binary file, but neither CSV nor .npy.")
    return text


def split(text: str, max_rows: int) -> tuple[list[Row], str]:
    """Return the rows that are not blank, and the delimiter."""
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)  # Excel's hint.
    if declared:
        text = text[declared.end() - 1 :]
    delimiter = (
        declared[1] if declared else max(_DELIMITERS, key=lambda d: _fit(text, d))
    )
    if delimiter == " ":
        text = text.replace("\t", " ")
    return list(itertools.islice(_rows(text, delimiter), max_rows)), delimiter


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    lines = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = map(str.strip, lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if delimiter == " " and cells[:1] == ["#"]:  # Keep a comment in one cell.
                cells = [" ".join(cells)]
            if any(cells := [cell.strip() for cell in cells]):
                yield Row(reader.line_num, cells)
    except csv.Error as error:
        raise ValueError(f"Line {reader.line_num} is not CSV: {error}.") from None


def _fit(text: str, delimiter: str) -> int:
    """Count the rows that split into numbers. `csv.Sniffer` trips on decimal commas."""
    try:
        rows = itertools.islice(_rows(text[:2_000_000], delimiter), _ROWS_SNIFFED)
        tails = [row.cells[1:] for row in rows]
    except ValueError:
        return -1
    return sum(
        any(map(is_number, x)) + (any(x) and not any(map(is_text, x))) for x in tails
    )
