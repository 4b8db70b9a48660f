"""Repairing SciPy's sparse matrices, whose zeros stay zero. SciPy is slow to import."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .._dominance.sparse import nearest_sparse_sdd
from .gaps import check_gaps
from .limits import MAX_ORDER
from .report import Repair, describe, smallest_eigenvalue
from .table import Table, as_float64, from_array, require_square

_LARGEST_DENSE_SPECTRUM = 1000


def repair_as_dense(
    table: Any, repair: Callable[..., Repair], keywords: dict[str, Any]
) -> Repair:
    """`repair` takes a `Table` and keywords."""
    if table.shape[0] > MAX_ORDER:
        raise ValueError(
            f"Sparse correlations are repaired as a dense matrix, of at most "
            f'{MAX_ORDER} rows. `kind="sdd"` has no such limit.'
        )
    a = from_array(table.toarray()).values
    is_zero = (a == 0) & (a.T == 0)
    fixed, target = keywords.get("fixed"), keywords.get("shrink")
    if target is None:
        keywords = keywords | {"fixed": is_zero if fixed is None else is_zero | fixed}
    elif target is not True:
        keywords = keywords | {"shrink": np.where(is_zero, 0, target)}
    result = repair(Table(a), keywords)
    return dataclasses.replace(result, matrix=type(table)(result.matrix))


def repair_sdd(table: Any, may_complete: bool, keywords: dict[str, Any]) -> Repair:
    require_square(table.shape)
    labels, entries = range(table.shape[0]), table.tocoo()
    data, rows, columns = as_float64(entries.data), entries.row, entries.col
    is_gap = ~np.isfinite(data)
    check_gaps(data[is_gap], rows[is_gap], columns[is_gap], labels, "sdd", may_complete)

    def assemble(*triplets: Any) -> Any:
        data, rows, columns = (np.concatenate(x) for x in zip(*triplets, strict=True))
        return scipy.sparse.csr_array((data, (rows, columns)), shape=table.shape)

    a = assemble((data, rows, columns))
    known = assemble((np.nan_to_num(data), rows, columns))
    filled = known + known.T.multiply(assemble((is_gap, rows, columns)))
    pairs: Any = scipy.sparse.triu(filled / 2 + filled.T / 2, 1, format="coo")
    (diagonal, values), info = nearest_sparse_sdd(
        a.diagonal(), pairs.data, pairs.row, pairs.col, **keywords
    )
    x = assemble(
        (diagonal, np.array(labels), np.array(labels)),
        (values, pairs.row, pairs.col),
        (values, pairs.col, pairs.row),
    )
    x.eliminate_zeros()
    result = describe(a, x, labels, int(info.steps), [], _smallest_eigenvalue)
    return dataclasses.replace(result, matrix=type(table)(x))


def _smallest_eigenvalue(a: Any) -> float:
    a, n = a / 2 + a.T / 2, a.shape[0]
    if n <= _LARGEST_DENSE_SPECTRUM:
        return smallest_eigenvalue(a.toarray())
    # The shift makes the tolerance relative to the norm, not to an eigenvalue near 0.
    radius = abs(a).sum(axis=1).max()
    if radius == 0:
        return 0.0
    shifted = a / radius + 2 * scipy.sparse.eye_array(n)
    settings: dict[str, Any] = {"which": "SA", "tol": 1e-6, "maxiter": 30}
    start = np.random.default_rng(0).normal(size=n)
    try:
        values, _ = scipy.sparse.linalg.eigsh(shifted, 1, v0=start, **settings)
    except scipy.sparse.linalg.ArpackError:
        return np.nan
    return float((values[0] - 2) * radius)
