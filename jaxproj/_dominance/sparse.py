"""The nearest symmetric diagonally dominant matrix, for sparse input."""

from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float

from .._engine.controls import Controls
from .._engine.member import Posed
from .._engine.operands import FINITE_DATA, NON_NEGATIVE, Operand, as_array
from .._engine.run import run
from .._linalg.shapes import Vector
from .dominance import Dominance
from .dual import ROW_NEWTON
from .symmetric_storage import Pairs


def nearest_sparse_sdd(
    diagonal: ArrayLike,
    values: ArrayLike,
    rows: ArrayLike,
    cols: ArrayLike,
    *,
    margin: ArrayLike = 0.0,
    **controls: Unpack[Controls],
) -> Any:
    """`nearest_sdd` for a sparse matrix, in time and memory linear in its entries.

    Zeros stay zero, so the result has the same pattern as the input. A dominant input
    comes back as it is, even a singular one: a `margin` rules that out.

    Args:
        diagonal: Shape `(..., n)`.
        values: Shape `(..., pairs)`. Each off-diagonal pair appears once.
        rows: Shape `(pairs,)`: the row of each value, in either triangle.
        cols: Shape `(pairs,)`. An index that is out of range, repeated or on the
            diagonal raises if it is concrete, and gives `INVALID_INPUT` if traced.
        margin: At least 0; a scalar or one value per row.
        **controls: The controls that all projections share.

    Returns:
        The new `(diagonal, values)`, or `((diagonal, values), info)`.

    Example:
        >>> diagonal, values = jp.nearest_sparse_sdd([1.0, 1.0, 5.0], [3.0], [0], [1])
        >>> print(diagonal.round(3), values.round(3))
        [2. 2. 5.] [2.]
    """
    pivots, edges = as_array(diagonal, "diagonal"), as_array(values, "values")
    if pivots.ndim == 0 or edges.ndim == 0:
        raise ValueError("`diagonal` and `values` must each have at least one axis.")
    n, count = pivots.shape[-1], edges.shape[-1]
    indices = [_as_index(rows, "rows", count), _as_index(cols, "cols", count)]
    is_traced = any(isinstance(index, Tracer) for index in indices)
    if not is_traced:
        _check_indices(np.asarray(indices[0]), np.asarray(indices[1]), n)
    operands = {
        "diagonal": Operand(pivots, (n,), FINITE_DATA),
        "values": Operand(edges, (count,), FINITE_DATA),
        "margin": Operand(as_array(margin, "margin"), (n,), NON_NEGATIVE),
    }
    return run(_sparse, operands, controls, indices=indices, is_unchecked=is_traced)


def _as_index(value: ArrayLike, name: str, count: int) -> Any:
    index = as_array(value, name)
    if index.shape != (count,):
        raise ValueError(
            f"`{name}` must have one entry per value, shape ({count},), "
            f"not {index.shape}."
        )
    if count and not jnp.issubdtype(index.dtype, jnp.integer):
        raise TypeError(f"`{name}` must hold integers, not {index.dtype}.")
    return index if count else index.astype(np.int32)


def _check_indices(rows: np.ndarray, cols: np.ndarray, n: int) -> None:
    low, high = np.minimum(rows, cols), np.maximum(rows, cols)
    for fault, cause in [
        ((low < 0) | (high >= n), f"is out of range for {n} rows"),
        (low == high, "is on the diagonal, which belongs in `diagonal`"),
    ]:
        if fault.any():
            k = fault.argmax()
            raise ValueError(f"`rows` and `cols`: ({rows[k]}, {cols[k]}) {cause}.")
    keys = np.sort(low.astype(np.int64) * n + high.astype(np.int64))
    for key in keys[1:][keys[1:] == keys[:-1]]:
        raise ValueError(
            f"`rows` and `cols`: the pair ({key // n}, {key % n}) is repeated. Give "
            "each pair once, in one triangle."
        )


def _sparse(
    diagonal: Vector,
    values: Float[Array, " pairs"],
    margin: Vector,
    indices: list[Array],
    is_unchecked: bool,
) -> Posed:
    n = diagonal.size
    if n == 0:
        return Posed.solved((diagonal, values))
    layout = Pairs(indices[0].astype(jnp.int32), indices[1].astype(jnp.int32), n)
    is_valid = True
    if is_unchecked and values.size:
        in_range = jnp.all(jnp.array([jnp.all((i >= 0) & (i < n)) for i in indices]))
        is_valid = in_range & layout.is_simple()
    offset = jnp.zeros((), diagonal.dtype)
    problem = Dominance(layout.join(diagonal, values), offset, layout, margin)
    return Posed(
        problem, [ROW_NEWTON], lambda x, info: (layout.split(x), info), is_valid
    )
