"""From other layouts to the one that `layout.py` reads: a grid with optional labels."""

import math
import re
from unicodedata import normalize

from .cells import Row
from .limits import require_order
from .spelling import is_missing, is_number, is_text, value_of


def name_columns_from_comment(rows: list[Row], notes: list[str]) -> list[Row]:
    """`numpy.savetxt` writes its header as the last comment above the numbers."""
    count = next((i for i, row in enumerate(rows) if not row.is_comment), 0)
    if count == 0 or any(map(is_text, rows[count].cells)):
        return rows
    (line, cells), body = rows[count - 1], [x for x in rows[count:] if not x.is_comment]
    names = [cells[0].lstrip("# "), *cells[1:]]
    if len(names) == 1:
        names = re.split(
            r"\s*[,;]\s*" if re.search("[,;]", names[0]) else r"\s+", names[0]
        )
    if not len(set(names)) == len(body[0].cells) == len(body) > 1:
        return rows
    notes.append(f"Took the comment in line {line} for labels.")
    return [*rows[: count - 1], Row(line, names), *rows[count:]]


def drop_statistics(rows: list[Row], notes: list[str]) -> list[Row]:
    """SPSS follows each variable's row of correlations with its p-values and counts."""
    marks = [
        (i, j)
        for i, row in enumerate(rows)
        for j, cell in enumerate(row.cells[:8])
        if cell.startswith("Sig. (")
    ]
    if not marks or marks[0][0] == 0 or marks[0][1] == 0:
        return rows
    (first, column), kept = marks[0], []
    statistic = rows[first - 1].cells[column]
    for i, (line, cells) in enumerate(rows):
        is_header = i == first - 2
        if is_header or cells[column : column + 1] == [statistic]:
            kept.append(Row(line, [cells[column - 1], *cells[column + 1 :]]))
    notes.append(f"Read only the rows marked {statistic!r}.")
    return kept


def as_pairs(rows: list[Row], layout: str | None, notes: list[str]) -> list[Row] | None:
    """The grid for lines of `name, name, value`, or `None` if these are not such."""
    if layout == "matrix" or not rows:
        return None
    margin = min((row.indent for row in rows if row.extent - row.indent > 1), default=0)
    if max(row.extent for row in rows) - margin > 4 and layout is None:
        return None
    lines = [Row(x.line, x.cells[margin : x.extent]) for x in rows if not x.is_comment]
    wide = [x.cells for x in lines if len(x.cells) == 4 and is_text(x.cells[2])]
    if sum(cells[0].isdecimal() for cells in wide) > 1:  # R and pandas number lines.
        lines = [Row(x.line, x.cells[1:]) for x in lines]
    given = [
        i for i, x in enumerate(lines) if len(x.cells) > 2 and is_number(x.cells[2])
    ]
    if not given and layout is None:
        return None

    names = {name for i in given for name in lines[i].cells[:2]}

    def is_prose(row: Row) -> bool:
        is_header = len(row.cells) > 2 and is_text(row.cells[2])
        return len(row.cells) < 2 or (is_header and not names & set(row.cells[:2]))

    # Above the first value stand titles and a header, and below the last, footnotes.
    start, stop = (given[0], given[-1] + 1) if given else (0, 0)
    while start and not is_prose(lines[start - 1]) and len(lines[start - 1].cells) == 3:
        start -= 1
    body = lines[start:stop] + [x for x in lines[stop:] if len(x.cells) > 1]
    if layout is None and not _look_like_pairs([x.cells for x in body], lines[:start]):
        return None
    notes.append("Read one pair from each line.")
    used = {x.line for x in body}
    notes += [row.skipped for row in rows if row.line not in used]
    return _grid(body, notes)


def _look_like_pairs(lines: list[list[str]], above: list[Row]) -> bool:
    if any(len(cells) > 3 for cells in lines):
        return False
    names = [cell for cells in lines for cell in cells[:2]]
    seconds = [cells[1] for cells in lines if len(cells) > 1]
    if 2 * sum(map(is_text, seconds)) > len(lines) and all(names):
        return True
    if (
        not all(cell.isdecimal() or is_text(cell) for cell in names)
        or min(map(len, lines)) < 3
    ):
        return False
    if len(lines) > 3:
        return True
    # Three columns of numbers may also be a small matrix.
    is_symmetric = all(
        x[j] == y[i] for i, x in enumerate(lines) for j, y in enumerate(lines)
    )
    is_labelled = any(map(is_text, names)) or any(
        not x.cells[0] for x in above if x.cells
    )
    pairs = {frozenset(cells[:2]) for cells in lines}
    if is_symmetric or is_labelled or len(lines) < 3 or len(pairs) < 3:
        return False
    if len(set(names)) > 3 and all(cells[2].lstrip("-").isdecimal() for cells in lines):
        return False
    raise ValueError(
        "These three lines may be a 3 x 3 matrix, or pairs of numbered variables with "
        "their values. Pass --layout matrix or --layout pairs."
    )


def _grid(lines: list[Row], notes: list[str]) -> list[Row]:
    found: dict[tuple[str, str], tuple[int, str]] = {}
    spellings: dict[str, str] = {}  # Unicode has several for one name.
    for line, cells in lines:
        if len(cells) not in (2, 3) or not all(cells[:2]):
            raise ValueError(f"Line {line} is not two names and a value.")
        first, second = (
            spellings.setdefault(normalize("NFKC", x), x) for x in cells[:2]
        )
        value = "".join(cells[2:])
        if is_text(value):
            raise ValueError(f"{value[:40]!r} (line {line}, column 3) is not a number.")
        earlier, known = found.get((first, second), (line, ""))
        if is_missing(known):
            found[first, second] = found[second, first] = line, value
        # A matrix that was computed need not equal its mirror to the last bit.
        elif not is_missing(value) and not math.isclose(*map(value_of, (known, value))):
            raise ValueError(
                f"({first!r}, {second!r}) has two values: {known} in line {earlier}, "
                f"and {value} in line {line}."
            )
    names = list(dict.fromkeys(first for first, _ in found))
    require_order(len(names))
    alike: dict[str, str] = {}
    for name in names:
        if (other := alike.setdefault(name.casefold().rstrip("."), name)) != name:
            notes.append(f"Took {other!r} and {name!r} for two variables.")
    if all(map(str.isdecimal, names)):
        names.sort(key=int)
    rows = [[x, *(found.get((x, y), (0, ""))[1] for y in names)] for x in names]
    return [Row(0, ["", *names]), *(Row(lines[0].line, cells) for cells in rows)]
