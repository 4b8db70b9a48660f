"""A square matrix with labels, and the way to one from arrays and data frames."""

import sys
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

Values = Float[np.ndarray, "n n"]


class Table(NamedTuple):
    """Float64 values whose rows and columns share their labels. NaN is missing."""

    values: Values
    labels: Sequence[Any] | None = None


def listing(items: Iterable[str], limit: int = 5) -> str:
    items = list(items)
    rest = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + rest


def order_of(
    given: Sequence[Any], wanted: Sequence[Any], what: str
) -> Int[np.ndarray, " n"]:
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
        raise ValueError(f"{what} do not match the row labels ({'; '.join(found)}).")
    return np.array([places[label] for label in wanted])


def _fold(label: str) -> str:
    return unicodedata.normalize("NFC", label).casefold()


def is_pandas(value: Any, kind: str = "DataFrame") -> bool:
    """Whoever holds a pandas object has imported pandas, so this never has to."""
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
        if is_pandas(data, "Series"):
            return data.to_numpy(np.float64, na_value=np.nan)
        return np.asarray(np.ma.asarray(data, np.float64).filled(np.nan))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} must hold real numbers: {error}") from None


def from_array(array: Any) -> Table:
    values = as_float64(array)
    require_square(values.shape)
    return Table(values)


def from_frame(frame: Any) -> tuple[Table, Int[np.ndarray, " n"]]:
    """Return the table, and the order in which it took the frame's columns."""
    columns = [as_float64(x, f"Column {label!r}") for label, x in frame.items()]
    require_square(frame.shape)
    rows, header, order = list(frame.index), list(frame.columns), np.arange(len(frame))
    # An axis with pandas' default numbering has no labels to align.
    numbering = [str(i) for i in order]
    texts = [list(map(str, axis)) for axis in (rows, header)]
    if numbering in texts and set(texts[0]) != set(texts[1]):
        rows = header if texts[0] == numbering else rows
    else:
        order = order_of(header, rows, "The column labels")
    return Table(np.stack(columns, axis=1)[:, order], rows), order


def align_keyword(name: str, value: Any, labels: Sequence[Any], order: Any) -> Any:
    """Arrange a keyword like the table: by its labels, or else as the table's cells."""
    if is_pandas(value, "Series"):
        return value.to_numpy()[
            order_of(value.index, labels, f"The labels of `{name}`")
        ]
    if is_pandas(value):
        rows = order_of(value.index, labels, f"The rows of `{name}`")
        columns = order_of(value.columns, labels, f"The columns of `{name}`")
        return np.array(value.to_numpy()[np.ix_(rows, columns)].tolist())
    if np.shape(value) == (len(order), len(order)):
        return np.asarray(value)[:, order]
    return value
