"""Finding the matrix and its labels among rows of cells."""

from typing import NamedTuple

from .cells import Row
from .spelling import has_fraction, is_missing, is_number, is_text

_LONGEST_PREAMBLE = 20
_CELLS_SAMPLED = 20  # To tell a row of data from prose.


class Layout(NamedTuple):
    """The rows of a square block of cells, which may be ragged, and their labels."""

    body: list[Row]
    first_column: int  # Of the block in the file, from 0.
    row_labels: list[str] | None
    column_labels: list[str] | None


def find_layout(rows: list[Row], labels: str | None, notes: list[str]) -> Layout:
    """`labels` says which axes have labels: "both", "rows", "columns" or "none"."""
    header, body = _without_prose(rows, notes)
    margin = min(row.indent for row in body)
    if header is None and _has_header(body, margin, labels):
        header, *body = body
        notes.append(f"Took line {header.line} for labels.")
    if not body:
        raise ValueError("There are labels, but no numbers.")
    if header and labels in ("rows", "none"):
        notes.append(f"Skipped line {header.line}.")
        header = None

    firsts = [row.cells[margin] for row in body]
    names = header.cells[header.indent : header.extent] if header else None
    if labels:
        has_row_labels = labels in ("both", "rows")
    else:
        is_wide = max(row.extent for row in body) - margin == len(body) + 1
        has_row_labels = (
            2 * sum(map(is_text, firsts)) > len(body)
            or (any(map(is_text, firsts)) and not any(map(is_number, firsts)))
            or (names is not None and len(body) > 1 and set(firsts) <= set(names))
            or (is_wide and (names is not None or _is_numbering(firsts)))
        )
    start = margin + has_row_labels
    if header and names and has_row_labels and header.indent == margin:
        # The corner cell names the axis, except in files that leave it out, like R's.
        is_corner = len(names) > len(body) or names[0] not in firsts
        names = names[1:] if is_corner and len(names) != len(body) else names

    n = len(body)
    if header and names is not None and len(names) != n:
        raise ValueError(
            f"The matrix is not square: line {header.line} has {len(names)} column "
            f"labels, and {n} rows follow."
        )
    for row in body:
        if row.extent - start > n:
            raise ValueError(
                f"The matrix is not square: it has {n} rows, but line {row.line} has "
                f"{row.extent - start} entries. If numbers are labels, pass --labels."
            )
    block = [Row(row.line, row.cells[start : start + n]) for row in body]
    return Layout(block, start, firsts if has_row_labels else None, names)


def _without_prose(rows: list[Row], notes: list[str]) -> tuple[Row | None, list[Row]]:
    """Drop titles and footnotes. Return any header of words, and the data rows."""
    last = next((i for i in reversed(range(len(rows))) if _is_data(rows[i])), None)
    if last is None:
        raise ValueError("Found no rows of numbers.")
    top = _find_header(rows[: last + 1])
    header = rows[top] if top >= 0 else None
    known = set(header.cells) - {""} if header else set()

    def is_in_matrix(row: Row) -> bool:
        first, *others = row.cells[row.indent : row.extent]
        is_marked_missing = bool(others) and all(map(is_missing, others))
        has_entries = 2 * sum(map(has_fraction, others)) >= len(others) > 0
        has_entries &= not row.is_comment
        return _is_data(row) or has_entries or first in known or is_marked_missing

    kept = [i for i in range(top + 1, len(rows)) if is_in_matrix(rows[i])]
    body = rows[kept[0] : kept[-1] + 1]
    for row in rows[: kept[0]] + rows[kept[-1] + 1 :]:
        if row is not header:
            notes.append(row.skipped)
    return header, body


def _find_header(rows: list[Row]) -> int:
    """The index of the row of words that labels the columns, or else -1."""
    firsts = [row.cells[row.indent] for row in rows]
    candidates = []
    for i, row in enumerate(rows[:-1][:_LONGEST_PREAMBLE]):
        if row.is_comment or any(map(is_number, row.cells)) or _filled(row) < 2:
            continue
        shared = len(set(row.cells) & set(firsts[i + 1 :]))
        surplus = _filled(row) - len(firsts[i + 1 :])
        if shared or (surplus >= 0 and any(map(is_text, row.cells))):
            candidates.append((shared, surplus in (0, 1), i))
    return max(candidates)[-1] if candidates else -1


def _has_header(rows: list[Row], margin: int, labels: str | None) -> bool:
    """Whether a first row that holds numbers, such as years, is one of labels."""
    if labels:
        return labels in ("both", "columns")
    (_, top), *rest = rows
    names = top[margin : rows[0].extent]
    if len(rest) < 2 or len(set(names)) < len(names):
        return False
    firsts = [row.cells[margin] for row in rest]
    if sorted(names[1:]) != sorted(firsts) or is_number(names[0]):
        is_label_like = _is_numbering(names) or any(map(is_text, names[1:]))
        return len(names) == len(rest) and (is_label_like or names == firsts)

    # A symmetric matrix without its first entry looks much like a labelled one.
    diagonal = (row.cells[margin + i :][:1] for i, row in enumerate(rest, 1))
    if all(is_missing("".join(cell)) for cell in diagonal):
        return False
    is_counting = all(map(str.isdecimal, firsts)) and firsts == sorted(firsts, key=int)
    if any(map(is_text, firsts)) or (
        is_counting and (not names[0] or is_text(names[0]))
    ):
        return True
    raise ValueError(
        f"Line {rows[0].line} starts with {names[0]!r} and goes on with numbers. If "
        "they are labels, pass --labels both; if they are entries, --labels none."
    )


def _is_numbering(cells: list[str]) -> bool:
    counts = ([str(i + start) for i in range(len(cells))] for start in (0, 1))
    return len(cells) > 1 and cells in counts


def _is_data(row: Row) -> bool:
    others = [cell for cell in row.cells if cell][1:_CELLS_SAMPLED]
    return (
        any(map(is_number, row.cells))
        and sum(map(is_text, others)) <= max(1, sum(map(is_number, others)))
        and not row.is_comment
    )


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))
