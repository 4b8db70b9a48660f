"""One call from a broken table to a valid one."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import jax
import numpy as np
import scipy.sparse

from .._combined.psd import nearest_psd
from .._dominance.functions import nearest_sdd
from .._dominance.sparse import nearest_sparse_sdd
from .._info import Info
from .._spectral.functions import nearest_correlation, nearest_covariance
from .._toeplitz.functions import nearest_toeplitz
from .completion import complete, start_completion
from .report import Repair, describe
from .table import (
    Table,
    Values,
    align_keyword,
    as_float64,
    from_array,
    from_frame,
    is_pandas,
    listing,
    require_square,
)

KINDS = {
    "correlation": nearest_correlation,
    "covariance": nearest_covariance,
    "psd": nearest_psd,
    "sdd": nearest_sdd,
    "toeplitz": nearest_toeplitz,
}
_STRICT: dict[str, Any] = {"on_failure": "raise", "return_info": True}


class MissingEntriesError(ValueError):
    """Lets the command line word the remedy in its own terms."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return f'{self.cause} Pass `missing="complete"` to fill them in.'


def repair(
    table: Any,
    kind: Literal[
        "correlation", "covariance", "psd", "sdd", "toeplitz"
    ] = "correlation",
    *,
    missing: Literal["raise", "complete"] = "raise",
    **keywords: Any,
) -> Repair:
    """Return the valid matrix nearest to `table`, with a report on what changed.

    It computes in float64 whatever JAX's setting, and cannot be traced.

    Args:
        table: A square array, a pandas DataFrame or, for "sdd", a SciPy sparse matrix.
            A frame's columns are put in the order of its rows, by label.
        kind: Which `nearest_*` function to apply.
        missing: With "complete", NaN entries are filled in. If the others have a
            definite completion, and the keywords allow the one of largest determinant,
            that is the result. Otherwise the others move as little as they can.
        **keywords: Keywords and controls of that function. Those given as frames or
            series are aligned with a frame by label.

    Raises:
        ValueError: The input is malformed. The message names the labels at fault.
        ProjectionError: The constraints exclude each other, or the steps ran out.

    Example:
        >>> result = jp.repair([[1.0, 1.2], [1.2, 1.0]], min_eigenvalue=0.1)
        >>> print(result.matrix.round(3))
        [[1.  0.9]
         [0.9 1. ]]
    """
    if kind not in KINDS:
        raise ValueError(f"`kind` must be one of {', '.join(KINDS)}, not {kind!r}.")
    if missing not in ("raise", "complete"):
        raise ValueError(f"`missing` must be 'raise' or 'complete', not {missing!r}.")
    for name in keywords.keys() & _STRICT.keys():
        raise TypeError(f"`repair` always raises and reports, so it takes no `{name}`.")
    may_complete = missing == "complete"

    with jax.enable_x64(True):
        if scipy.sparse.issparse(table):
            return _repair_sparse(table, kind, may_complete, keywords)
        if not is_pandas(table):
            table = table if isinstance(table, Table) else from_array(table)
            return _repair_dense(table, kind, may_complete, keywords)
        aligned, order = from_frame(table)
        keywords = {
            name: align_keyword(name, value, aligned.labels or (), order)
            for name, value in keywords.items()
        }
        result = _repair_dense(aligned, kind, may_complete, keywords)
    frame = type(table)(result.matrix, index=table.index, columns=table.columns[order])
    return dataclasses.replace(result, matrix=frame)


def _repair_dense(
    table: Table, kind: str, may_complete: bool, keywords: dict[str, Any]
) -> Repair:
    a, labels = table.values, table.labels or range(len(table.values))
    weights: Any = keywords.get("weights")
    is_gap = ~np.isfinite(a)
    if np.shape(weights) == a.shape:  # Weight 0 declares an entry missing already.
        is_gap &= np.asarray(weights) != 0
    rows, columns = np.nonzero(is_gap)
    _check_gaps(a[rows, columns], rows, columns, labels, kind, may_complete)
    if kind == "covariance" and np.any(negative := a.diagonal() < 0):
        names = listing(repr(labels[i]) for i in np.flatnonzero(negative).tolist())
        raise ValueError(f"The variance of {names} is negative.")

    def nearest(given: Values, **extra: Any) -> tuple[Any, Info]:
        return KINDS[kind](given, **keywords | extra, **_STRICT)

    given, is_free = start_completion(a, kind) if is_gap.any() else (a, is_gap)
    if not is_free.any():
        (x, info), notes = nearest(given), []
    else:
        weights = np.where(is_free, 0, 1.0 if weights is None else weights)
        x, info, notes = complete(given, weights, kind, nearest)
    if x.shape != a.shape:
        raise ValueError(
            f"The keywords make a batch {x.shape}; `repair` takes one matrix."
        )
    if kind == "correlation" and np.any(abs(a.diagonal() - 1) > 1e-3):
        notes.append(
            'The diagonal was not 1. For a covariance, use the kind "covariance".'
        )
    return describe(a, np.array(x), labels, int(info.steps), notes)


def _repair_sparse(
    table: Any, kind: str, may_complete: bool, keywords: dict[str, Any]
) -> Repair:
    if kind != "sdd":
        raise ValueError(
            f'Only `kind="sdd"` keeps a matrix sparse. For {kind!r}, pass '
            "`table.toarray()`."
        )
    require_square(table.shape)
    labels, entries = range(table.shape[0]), table.tocoo()
    data, rows, columns = as_float64(entries.data), entries.row, entries.col
    is_gap = ~np.isfinite(data)
    _check_gaps(data[is_gap], rows[is_gap], columns[is_gap], labels, kind, may_complete)

    def assemble(*triplets: Any) -> Any:
        data, rows, columns = (np.concatenate(x) for x in zip(*triplets, strict=True))
        return scipy.sparse.csr_array((data, (rows, columns)), shape=table.shape)

    a = assemble((data, rows, columns))
    known = assemble((np.nan_to_num(data), rows, columns))
    filled = known + known.T.multiply(assemble((is_gap, rows, columns)))
    pairs: Any = scipy.sparse.triu(filled / 2 + filled.T / 2, 1, format="coo")
    (diagonal, values), info = nearest_sparse_sdd(
        a.diagonal(), pairs.data, pairs.row, pairs.col, **keywords, **_STRICT
    )
    x = assemble(
        (diagonal, np.array(labels), np.array(labels)),
        (values, pairs.row, pairs.col),
        (values, pairs.col, pairs.row),
    )
    x.eliminate_zeros()
    result = describe(a, x, labels, int(info.steps), [])
    return dataclasses.replace(result, matrix=type(table)(x))


def _check_gaps(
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
