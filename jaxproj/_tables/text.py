"""From the bytes of a text file to a grid of cells."""

import collections
import csv
import itertools
import re
from collections.abc import Iterator

import chardet

from .grid import Grid, Range, Row, within_limits
from .limits import LAST_COLUMN
from .spelling import has_fraction, is_number, is_text

# By preference: a comma may also be a decimal mark, and a space part of a label.
_DELIMITERS = "\t;|, "
_ROWS_SNIFFED, _CHARACTERS_SNIFFED = 30, 2_000_000
# Given every code page, a detector misreads short Western files.
_ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "cp1252"] + [
    f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")
]
_STATA_RULE = re.compile(r"^-+\+-+ *$", re.MULTILINE)


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    if encoding is None:
        found = chardet.detect(
            data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS
        )
        if (encoding := found["encoding"]) is None:
            raise ValueError("Cannot decode this file. If it is text, pass --encoding.")
        if encoding == "Windows-1252":
            notes.append("Read as Windows-1252. If labels look wrong, pass --encoding.")
    try:
        return data.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise ValueError(
            f"Cannot decode this file: {error}. Check --encoding."
        ) from None


def read_text(text: str, area: Range | None) -> Grid:
    text = (
        text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
    )
    if "\0" in text:
        raise ValueError("This is a binary file, but not CSV, .xlsx or .npy.")
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's hint, which it hides.
        text, delimiter = text[declared.end() :], declared[1]
    elif _STATA_RULE.search(text, 0, _CHARACTERS_SNIFFED):
        text = re.sub(r"(?m)^ *\|", '"" ', _STATA_RULE.sub("", text))
        text, delimiter = text.replace("|", " "), " "
    else:
        start = text.lstrip("\n")[:_CHARACTERS_SNIFFED]
        delimiter = max(_DELIMITERS, key=lambda d: _fit(start, d))
    if delimiter == " ":
        text = text.replace("\t", " ")
    # A first pass keeps nothing, so that too large a table takes no memory.
    collections.deque(within_limits(_rows(text, delimiter), area), maxlen=0)
    _refuse_split_numbers(text, delimiter)
    rows = list(within_limits(_rows(text, delimiter), area))
    return Grid.build(_with_comments_as_prose(rows), delimiter)


def _refuse_split_numbers(text: str, delimiter: str) -> None:
    """The `csv` module would join what follows a closing quote to the cell."""
    ends = re.escape(delimiter) + r"\n"
    for cell in re.finditer(rf'(?<![^{ends}]) *"((?:[^"]|"")*+)"([^{ends}]*)', text):
        if cell[2].strip() and is_number(cell[1] + cell[2].strip()):
            line = len(text[: cell.end()].splitlines())
            raise ValueError(f"{cell[0].strip()[:40]} (line {line}) is not a number.")


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    lines = (found[0] for found in re.finditer(r".*\n|.+", text))
    if delimiter == " ":
        lines = map(str.strip, lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for line, cells in enumerate(reader, 1):
            del cells[LAST_COLUMN + 1 :]  # That many are refused.
            if delimiter == " " and cells[:1] == ["#"]:  # Keep a comment in one cell.
                cells = [" ".join(cells)]
            yield Row(line, range(1, len(cells) + 1), list(map(str.strip, cells)))
    except csv.Error as error:
        raise ValueError(f"Line {reader.line_num} is not CSV: {error}.") from None


def _with_comments_as_prose(rows: list[Row]) -> list[Row]:
    """Drop comments, but keep a header that `numpy.savetxt` wrote as the last one."""
    kept = []
    for row, below in itertools.zip_longest(rows, rows[1:]):
        if row.cells[0].startswith("# "):
            text = ",".join(filter(None, row.cells))
            names = re.split(
                r"\s*[,;]\s*" if re.search("[,;]", text) else r"\s+", text[2:]
            )
            numbers = [] if below is None else below.cells
            is_header = len(set(names)) == len(numbers) > 1 and not any(
                map(is_text, numbers)
            )
            cells = names if is_header else [text]
            row = Row(row.line, range(1, len(cells) + 1), cells)
        kept.append(row)
    return kept


def _fit(text: str, delimiter: str) -> tuple[float, int]:
    """Count the rows that split into numbers, or failing that, those that split at all.

    `csv.Sniffer` trips on decimal commas.
    """
    try:
        rows = (list(filter(None, row.cells)) for row in _rows(text, delimiter))
        tails = [x[1:] for x in itertools.islice(filter(None, rows), _ROWS_SNIFFED)]
    except ValueError:
        return -1, 0
    # In a line that holds a pair, the second cell is a name too.
    entries = [x[1:] if len(x) == 2 and _is_name(x[0]) else x for x in tails]
    is_clean = [any(x) and not any(map(is_text, x)) for x in entries]
    score = sum(any(map(is_number, x)) for x in tails) + sum(is_clean)
    # Labels and notes hold spaces too, so those must fit clearly better.
    return score * (0.6 if delimiter == " " else 1), 0 if score else sum(
        map(bool, tails)
    )


def _is_name(cell: str) -> bool:
    return not has_fraction(cell) and not set(cell) & set("\t;|")
