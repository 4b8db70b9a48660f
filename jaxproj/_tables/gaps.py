"""Naming the entries of a table that are missing or infinite."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .table import listing


class MissingEntriesError(ValueError):
    """Lets the command line word the remedy in its own terms."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return f'{self.cause} Pass `missing="complete"` to fill them in.'


def check_gaps(
    gaps: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    labels: Sequence[Any],
    kind: str,
    may_complete: bool,
) -> None:
    """Raise unless the entries that are not finite can and may be filled in."""

    def cells(chosen: np.ndarray) -> str:
        pairs = zip(rows[chosen], columns[chosen], strict=True)
        return listing(f"({labels[i]!r}, {labels[j]!r})" for i, j in pairs)

    n, is_diagonal = len(labels), rows == columns
    if np.isinf(gaps).any():
        raise ValueError(f"The table is infinite at {cells(np.isinf(gaps))}.")
    if len(gaps) == n * n:
        raise ValueError("Every entry of the table is missing.")
    if kind in ("covariance", "psd", "sdd") and is_diagonal.any():
        raise ValueError(
            f"The diagonal is missing at {cells(is_diagonal)}, and nothing determines "
            "it. Give a value, or drop the row and its column."
        )
    if len(gaps) == 0 or may_complete:
        return
    # Name an empty row once, and not as each of its entries.
    empty = np.flatnonzero(np.bincount(rows, minlength=n) == n)
    is_alone = ~np.isin(rows, empty) & ~np.isin(columns, empty)
    places = [f"at {cells(is_alone)}"] if is_alone.any() else []
    if len(empty):
        names = listing(repr(labels[i]) for i in empty.tolist())
        places.insert(0, f"throughout {names} (a constant or empty column?)")
    raise MissingEntriesError(f"Entries are missing {' and '.join(places)}.")
