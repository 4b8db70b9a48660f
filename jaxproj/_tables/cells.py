"""From the bytes of a text file to rows of cells."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from charset_normalizer import from_bytes

from .spelling import has_fraction, is_number, is_text

# By preference: a comma may also be a decimal mark, and a space part of a label.
_DELIMITERS = "\t;|, "
_ROWS_SNIFFED = 30
# By preference. Given every code page, a detector misreads short Western files.
_ENCODINGS = ["utf_32", "utf_16", "utf_8", "cp1252", "utf_16_le", "utf_16_be"]
_TOLERATED_MESS = (
    1.0  # The default is for prose, and takes a table's symbols for noise.
)
_STATA_RULE = re.compile(r"^-+\+-+[ \r]*$", re.MULTILINE)


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def indent(self) -> int:
        return next(i for i, cell in enumerate(self.cells) if cell)

    @property
    def extent(self) -> int:
        blanks = next(i for i, cell in enumerate(reversed(self.cells)) if cell)
        return len(self.cells) - blanks

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith("# ")

    @property
    def skipped(self) -> str:
        return f"Skipped line {self.line}: {self.cells[self.indent][:40]!r}."


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    if encoding:
        try:
            return data.decode(encoding)
        except (UnicodeError, LookupError) as error:
            raise ValueError(f"Cannot decode with this --encoding: {error}.") from None
    matches = from_bytes(data, cp_isolation=_ENCODINGS, threshold=_TOLERATED_MESS)
    found = min(matches, key=lambda x: _ENCODINGS.index(x.encoding), default=None)
    if found is None:
        raise ValueError("Cannot decode this file. If it is text, pass --encoding.")
    if found.encoding == "cp1252":
        notes.append("Read as Windows-1252. If labels look wrong, pass --encoding.")
    return str(found)


def split(text: str) -> tuple[list[Row], str]:
    """Return the rows that are not blank, and the delimiter."""
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError("This is a binary file, but not CSV, .xlsx or .npy.")
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text):  # Excel's hint.
        text, delimiter = text[declared.end() - 1 :], declared[1]
    elif _STATA_RULE.search(text):
        text, delimiter = _STATA_RULE.sub("", text).replace("|", " "), " "
    else:
        delimiter = max(_DELIMITERS, key=lambda d: _fit(text, d))
    if delimiter == " ":
        text = text.replace("\t", " ")
    _refuse_split_numbers(text, delimiter)
    return list(_rows(text, delimiter)), delimiter


def _refuse_split_numbers(text: str, delimiter: str) -> None:
    """The `csv` module would join what follows a closing quote to the cell."""
    ends = re.escape(delimiter) + r"\r\n"
    for cell in re.finditer(rf'(?<![^{ends}]) *"((?:[^"]|"")*+)"([^{ends}]*)', text):
        if cell[2].strip() and is_number(cell[1] + cell[2].strip()):
            line = len(text[: cell.end()].splitlines())
            raise ValueError(f"{cell[0].strip()[:40]} (line {line}) is not a number.")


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


def _fit(text: str, delimiter: str) -> tuple[int, int]:
    """Count the rows that split into numbers, or failing that, those that split at all.

    `csv.Sniffer` trips on decimal commas.
    """
    try:
        rows = itertools.islice(_rows(text[:2_000_000], delimiter), _ROWS_SNIFFED)
        tails = [row.cells[1:] for row in rows]
    except ValueError:
        return -1, 0
    # In a line that holds a pair, the second cell is a name too.
    entries = [x[1:] if len(x) == 2 and _is_name(x[0]) else x for x in tails]
    is_clean = [any(x) and not any(map(is_text, x)) for x in entries]
    score = sum(any(map(is_number, x)) for x in tails) + sum(is_clean)
    return score, 0 if score else sum(map(bool, tails))


def _is_name(cell: str) -> bool:
    return not has_fraction(cell) and not set(cell) & set("\t;|")
