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
    notes.append(f"Took the comment in line {line} for labels; see --labels.")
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

    def is_pair(i: int) -> bool:
        is_below_header = i > 0 and len(lines[i - 1].cells) == 3
        return len(lines[i].cells) == 3 and (is_below_header or not is_prose(lines[i]))

    while start and is_pair(start - 1):
        start -= 1
    below = [x for x in lines[stop:] if len(x.cells) > 2 or names & set(x.cells[:2])]
    body = lines[start:stop] + below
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
    if not all(names):
        return False
    # The second name may be one such as NA.
    is_named = [
        is_text(x[1]) or (is_text(x[0]) and is_missing(x[1])) for x in lines if x[1:]
    ]
    if 2 * sum(is_named) > len(lines):
        return True
    if not all(x.isdecimal() or is_text(x) for x in names) or min(map(len, lines)) < 3:
        return False
    # A few lines of three numbers may also be a small matrix, with its labels.
    if len(lines) > 3:
        return len(lines) > 4 or lines[0] not in (list("012"), list("123"))
    if any(map(is_text, names)) or any(x.cells[:1] == [""] for x in above):
        return False
    if len(lines) == 1:
        return True
    square = [cells[-len(lines) :] for cells in lines]
    if square == [list(column) for column in zip(*square, strict=True)]:
        return False
    if len({frozenset(cells[:2]) for cells in lines}) < len(lines):
        return False
    if len(set(names)) > 3 and all(x[2].lstrip("-").isdecimal() for x in lines):
        return len(lines) == 2
    raise ValueError(
        "These lines may be a small matrix, or pairs of numbered variables with their "
        "values. Pass --layout matrix or --layout pairs."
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
