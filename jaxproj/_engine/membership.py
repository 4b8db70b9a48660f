"""Whether a matrix is in a set, to a tolerance that follows its scale and dtype."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from .._linalg.shapes import Flag
from ..sets._base import require
from .operands import as_array, as_square, cast, working_dtype

Verdicts = Bool[Array, "*batch"]


def with_tolerance(a: ArrayLike, tol: Any) -> tuple[Any, Any]:
    matrices = as_square(a, may_be_complex=True)
    dtype = working_dtype(matrices)
    if tol is None:
        is_float = jnp.issubdtype(matrices.dtype, jnp.inexact)
        given = float(jnp.finfo(matrices.dtype).eps) if is_float else 0.0
        tol = max((8 + matrices.shape[-1] ** 0.5) * float(jnp.finfo(dtype).eps), given)
    tol = as_array(tol, "tol")
    require(lambda tol: tol >= 0, "`tol` must be at least 0.", tol)
    return cast(matrices, dtype), cast(tol, dtype)


@functools.partial(jax.jit, static_argnums=0)
def judge_batch(
    test: Callable[..., Flag], a: Array, tol: Array, *rows: Array
) -> Verdicts:
    batch = a.shape[:-2]
    if a.size == 0:
        return jnp.ones(batch, bool)
    for _ in batch:
        test = jax.vmap(test)
    rows = tuple(jnp.broadcast_to(values, a.shape[:-1]) for values in rows)
    verdicts = test(jax.lax.stop_gradient(a), jnp.broadcast_to(tol, batch), *rows)
    return verdicts & jnp.all(jnp.isfinite(a), axis=(-2, -1))
