"""Numbers as people and spreadsheets spell them."""

import contextlib
import enum
import functools
import itertools
import re
from collections.abc import Callable, Sequence
from decimal import Decimal

import numpy as np
from jaxtyping import Float

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", ".", "#div/0!"}
STARS = "*†‡ "  # Marks of significance.
_PLAIN_FORMS = str.maketrans("−–—．’\xa0\u202f\u2009", "---.'   ")
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][+-]?\d{{1,3}})?"
    )
    for mark, group in [".,", ",."]
}
_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_ERROR = re.compile(r"#[A-Z_]+[!?]")


class Kind(enum.IntEnum):
    BLANK = 0
    MISSING = 1
    NUMBER = 2  # Or a spreadsheet's error, such as #VALUE!, which stands for one.
    MIXED = 3  # Such as 0.5y: a label, or a mistyped number.
    TEXT = 4


ENTRIES, WORDS = [Kind.MISSING, Kind.NUMBER, Kind.MIXED], [Kind.MIXED, Kind.TEXT]


def kind_of(cell: str | None) -> Kind:
    if not cell:
        return Kind.BLANK
    if _PLAIN.fullmatch(cell) or is_number(cell) or _ERROR.fullmatch(cell):
        return Kind.NUMBER
    if is_missing(cell):
        return Kind.MISSING
    return Kind.MIXED if has_fraction(cell) else Kind.TEXT


def is_missing(cell: str) -> bool:
    return cell.translate(_PLAIN_FORMS).lower() in _MISSING


def is_number(cell: str) -> bool:
    return any(_read(cell, mark) is not None for mark in ".,")


def is_text(cell: str) -> bool:
    return not is_number(cell) and not is_missing(cell)


def value_of(cell: str) -> float:
    """The value of one cell, read with a decimal point if that is possible."""
    return next(x for mark in ".," if (x := _read(cell, mark)) is not None)


def has_fraction(cell: str) -> bool:
    """Whether it starts as an entry does, whatever follows."""
    return bool(re.match(r"[-+(\[]?\d*[.,]\d", cell.translate(_PLAIN_FORMS)))


def _read(cell: str, mark: str) -> float | None:
    """The value if `mark` is the decimal mark, or `None` if it is no number then."""
    cell = cell.rstrip(STARS)
    if not cell.isascii():
        cell = cell.translate(_PLAIN_FORMS)
    if cell.startswith("(") and cell.endswith(")"):  # An accountant's minus.
        cell = "-" + cell[1:-1]
    digits = cell.removesuffix("%").rstrip()
    if not _SPELLINGS[mark].fullmatch(digits):
        return None
    for separator in ",.' ".replace(mark, ""):
        digits = digits.replace(separator, "")
    digits = digits.replace(mark, ".")
    # Dividing by 100 would round a second time.
    return float(Decimal(digits).scaleb(-2) if cell.endswith("%") else digits)


def parse_cells(
    cells: Sequence[str],
    delimiter: str,
    decimal: str | None,
    where: Callable[[int], str],
) -> Float[np.ndarray, " cells"]:
    """Read all cells with one decimal mark. `where` names a cell by its index."""

    def first(mask: np.ndarray) -> str:
        index = int(mask.argmax())
        return f"{cells[index][:40]!r} ({where(index)})"

    @functools.cache
    def read(mark: str) -> np.ndarray:
        if re.fullmatch(f"[-+0-9eE{mark}]*", "".join(cells)):  # Many times faster.
            with contextlib.suppress(ValueError):
                return np.array([float(x.replace(mark, ".") or "nan") for x in cells])
        return np.array([_read(cell, mark) for cell in cells], float)

    if decimal is None and delimiter != ";" and not any("," in cell for cell in cells):
        decimal = "."
    if decimal is None:
        point, comma = np.isnan(read(",")), np.isnan(read("."))
        point, comma = point & ~comma, comma & ~point
        if point.any() and comma.any():
            raise ValueError(
                f"Decimal marks are mixed: {first(point)} has a point, but "
                f"{first(comma)} has a comma."
            )
        is_unsure = (read(".") < read(",")) | (read(".") > read(","))
        if is_unsure.any() and not (point | comma).any():
            raise ValueError(
                f"{first(is_unsure)} may have a decimal mark or a thousands separator. "
                "Pass --decimal point or --decimal comma."
            )
        decimal = "," if comma.any() else "."

    values = read(decimal)
    is_junk = np.isnan(values)
    is_junk[is_junk] = [not is_missing(x) for x in itertools.compress(cells, is_junk)]
    if is_junk.any():
        raise ValueError(f"{first(is_junk)} is not a number.")
    is_percent = np.array(["%" in cell for cell in cells])
    if is_percent.any() and (is_bare := ~is_percent & (abs(values) > 1)).any():
        raise ValueError(
            f"{first(is_percent)} has a percent sign, but {first(is_bare)} has none."
        )
    return values
