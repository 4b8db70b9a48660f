"""Whether a matrix is in a set, to a tolerance that follows its scale and dtype."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from .._engine.operands import as_array, as_square, cast, working_dtype
from .._linalg.arrays import (
    Flag,
    Matrix,
    Scalar,
    Vector,
    diagonal,
    largest,
    symmetrize,
    unit_of,
)
from .._linalg.graphs import Dense
from ..sets._base import require

Verdicts = Bool[Array, "*batch"]


def is_psd(a: ArrayLike, *, tol: ArrayLike | None = None) -> Verdicts:
    """Whether `a` is finite, symmetric and positive semidefinite.

    Args:
        a: Shape `(..., n, n)`.
        tol: The asymmetry and the negative eigenvalue to overlook, relative to the
            largest eigenvalue. The default is the rounding error of the dtype.

    Example:
        >>> print(jp.is_psd(jnp.array([[1.0, 2.0], [2.0, 4.0]])))
        True
    """
    return _judge(_is_psd, *_checked(a, tol))


def is_correlation(a: ArrayLike, *, tol: ArrayLike | None = None) -> Verdicts:
    """Whether `a` passes `is_psd`, and its diagonal is within `tol` of one."""
    return _judge(_is_correlation, *_checked(a, tol))


def is_sdd(
    a: ArrayLike, *, margin: ArrayLike = 0.0, tol: ArrayLike | None = None
) -> Verdicts:
    """Whether `a` is finite, symmetric and diagonally dominant by at least `margin`.

    `tol` is relative to each row's diagonal entry. The sums have no error to speak of,
    so `tol=0` is meaningful.
    """
    matrices, tol = _checked(a, tol)
    return _judge(
        _is_sdd, matrices, tol, cast(as_array(margin, "margin"), matrices.dtype)
    )


def _checked(a: ArrayLike, tol: Any) -> tuple[Any, Any]:
    matrices = as_square(a)
    dtype = working_dtype(matrices)
    if tol is None:
        is_float = jnp.issubdtype(matrices.dtype, jnp.floating)
        given = float(jnp.finfo(matrices.dtype).eps) if is_float else 0.0
        tol = max((8 + matrices.shape[-1] ** 0.5) * float(jnp.finfo(dtype).eps), given)
    tol = as_array(tol, "tol")
    require(lambda tol: tol >= 0, "`tol` must be at least 0.", tol)
    return cast(matrices, dtype), cast(tol, dtype)


@functools.partial(jax.jit, static_argnums=0)
def _judge(test: Callable[..., Flag], a: Array, tol: Array, *rows: Array) -> Verdicts:
    batch = a.shape[:-2]
    if a.size == 0:
        return jnp.ones(batch, bool)
    for _ in batch:
        test = jax.vmap(test)
    rows = tuple(jnp.broadcast_to(values, a.shape[:-1]) for values in rows)
    verdicts = test(jax.lax.stop_gradient(a), jnp.broadcast_to(tol, batch), *rows)
    return verdicts & jnp.all(jnp.isfinite(a), axis=(-2, -1))


def _is_psd(a: Matrix, tol: Scalar) -> Flag:
    a = a / unit_of(largest(a))
    values = jnp.linalg.eigvalsh(symmetrize(a))
    slack = tol * largest(values)
    return (values[0] >= -slack) & (largest(a - a.T) <= slack)


def _is_correlation(a: Matrix, tol: Scalar) -> Flag:
    return _is_psd(a, tol) & (largest(diagonal(a) - 1) <= tol)


def _is_sdd(a: Matrix, tol: Scalar, margin: Vector) -> Flag:
    pivots, edges = Dense().split(a)
    slack = tol * jnp.abs(pivots)
    is_symmetric = jnp.all(jnp.abs(a - a.T) <= slack[:, None])
    return is_symmetric & jnp.all(Dense().slack(pivots, edges) >= margin - slack)
