"""A square matrix with labels, and the way to one from arrays and data frames."""

import re
import sys
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

Values = Float[np.ndarray, "n n"]
Order = Int[np.ndarray, " n"]


class Table(NamedTuple):
    """Float64 values whose rows and columns share their labels. NaN is missing."""

    values: Values
    labels: Sequence[Any] | None = None


def listing(items: Iterable[str], limit: int = 5) -> str:
    items = list(items)
    rest = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + rest


def order_of(given: Sequence[Any], wanted: Sequence[Any], what: str) -> Order:
    """Where each wanted label is among the given ones, which `what` describes."""
    # As text, since a CSV round trip makes numbers of row labels but not of headers.
    given, wanted = list(map(str, given)), list(map(str, wanted))
    if given == wanted:
        return np.arange(len(given))
    if set(given) != set(wanted) and set(map(_fold, given)) == set(map(_fold, wanted)):
        given, wanted = list(map(_fold, given)), list(map(_fold, wanted))
    places, known = {label: i for i, label in enumerate(given)}, set(wanted)
    repeats = (Counter(given) | Counter(wanted)).items()
    faults = {
        "absent": [label for label in wanted if label not in places],
        "unexpected": [label for label in given if label not in known],
        "repeated": [label for label, count in repeats if count > 1],
    }
    if any(faults.values()):
        found = (f"{k}: {listing(map(repr, v))}" for k, v in faults.items() if v)
        raise ValueError(
            f"{what} do not match the row labels ({'; '.join(found)}). Give both the "
            "same names."
        )
    return np.array([places[label] for label in wanted])


def match_axes(
    rows: Sequence[Any], columns: Sequence[Any]
) -> tuple[Sequence[Any], Order]:
    """Return the labels, and the order of the columns that follows the rows."""
    left, top, order = (
        list(map(str, rows)),
        list(map(str, columns)),
        np.arange(len(rows)),
    )
    if set(left) != set(top):
        if all(map(_is_rewritten, left, top)) or _is_numbered(top):
            return rows if not _is_numbered(left) else columns, order
        if _is_numbered(left):
            return columns, order
    return rows, order_of(columns, rows, "The column labels")


def _is_numbered(labels: list[str]) -> bool:
    """Whether these are the default labels of pandas or R."""
    styles = [("", 0), ("", 1), ("V", 1)]
    return any(labels == [f"{p}{k + i}" for i in range(len(labels))] for p, k in styles)


def _is_rewritten(label: str, column: str) -> bool:
    """R makes identifiers of column names, and Stata cuts long ones around a tilde."""
    identifier = re.sub(r"[^\w.]", ".", label)
    start, tilde, end = column.partition("~")
    is_cut = bool(tilde) and label.startswith(start) and label.endswith(end)
    return is_cut or column in (label, identifier, f"X{identifier}", f"{label}.")


def places_of(given: Sequence[Any], labels: Sequence[Any]) -> Int[np.ndarray, " m"]:
    """Where each of the `given` labels, which may be few, is among a table's."""
    given, labels = list(map(str, given)), list(map(str, labels))
    keys = (
        (given, labels)
        if set(given) <= set(labels)
        else ([*map(_fold, given)], [*map(_fold, labels)])
    )
    counts = [Counter(each) for each in keys]
    for fault, is_wrong in [
        ("The input has no label", lambda key: key not in counts[1]),
        ("These labels are repeated:", lambda key: counts[0][key] + counts[1][key] > 2),
    ]:
        if wrong := [x for x, key in zip(given, keys[0], strict=True) if is_wrong(key)]:
            raise ValueError(f"{fault} {listing(map(repr, wrong))}.")
    return np.array([keys[1].index(key) for key in keys[0]])


def _fold(label: str) -> str:
    return unicodedata.normalize("NFC", label).casefold()


def is_pandas(value: Any, kind: str = "DataFrame") -> bool:
    """Test for a pandas type without importing pandas."""
    return isinstance(value, getattr(sys.modules.get("pandas"), kind, ()))


def require_square(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(
            f"The table must be one square matrix with entries, not of shape {shape}."
        )


def as_float64(data: Any, what: str = "The table") -> Any:
    try:
        if np.iscomplexobj(data):
            raise TypeError("it is complex")
        if getattr(getattr(data, "dtype", None), "kind", "") in ("M", "m"):
            raise TypeError("it holds dates or times")
        if is_pandas(data, "Series"):
            return data.to_numpy(np.float64, na_value=np.nan)
        return np.asarray(np.ma.asarray(data, np.float64).filled(np.nan))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} must hold real numbers: {error}") from None


def from_array(array: Any) -> Table:
    values = as_float64(array)
    require_square(values.shape)
    return Table(values)


def from_frame(frame: Any) -> tuple[Table, Order]:
    """Return the table, and the order in which it took the frame's columns."""
    columns = [as_float64(x, f"Column {label!r}") for label, x in frame.items()]
    require_square(frame.shape)
    labels, order = match_axes(list(frame.index), list(frame.columns))
    return Table(np.stack(columns, axis=1)[:, order], labels), order


def align_keyword(name: str, value: Any, labels: Sequence[Any], order: Any) -> Any:
    """Arrange a keyword like the table: by its labels, or else as the table's cells."""
    if is_pandas(value, "Series") or is_pandas(value):
        axes = ["labels"] if value.ndim == 1 else ["rows", "columns"]
        places = [
            order_of(axis, labels, f"The {what} of `{name}`")
            for axis, what in zip(value.axes, axes, strict=True)
        ]
        cells = value.to_numpy()[np.ix_(*places)]
        if gaps := np.argwhere(sys.modules["pandas"].isna(cells)).tolist():
            where = listing(f"({', '.join(repr(labels[i]) for i in x)})" for x in gaps)
            raise ValueError(f"`{name}` is missing at {where}.")
        return np.array(cells.tolist())
    if np.shape(value) == (len(order), len(order)):
        return np.asarray(value)[:, order]
    return value
