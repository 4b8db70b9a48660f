"""Inverses and definiteness of a stack of blocks.

On tiny ones LAPACK's overhead is ten times the arithmetic, so those are eliminated by
array operations, which a batch shares.
"""

import jax
import jax.numpy as jnp

from .._linalg import cholesky
from .._linalg.shapes import Count, Flag
from .._linalg.square import symmetrize
from .._linalg.tracing import computed_once
from .frames import Blocks

_LARGEST_TINY = 16


def are_definite(x: Blocks) -> Flag:
    if x.shape[1] > _LARGEST_TINY:
        return cholesky.all_definite(x)
    return jnp.all(jnp.isfinite(_sweep(x)[:, 0, 0]))


def invert(x: Blocks) -> Blocks:
    if x.shape[1] > _LARGEST_TINY:
        return jax.vmap(cholesky.inverse)(x)
    return -symmetrize(_sweep(x))


def _sweep(x: Blocks) -> Blocks:
    """Gauss–Jordan elimination gives −x⁻¹, or NaN if a pivot is not positive."""
    index = jnp.arange(x.shape[1], dtype=jnp.int32)[None]

    def eliminate(k: Count, x: Blocks) -> Blocks:
        row = jax.lax.dynamic_index_in_dim(x, k, 1, keepdims=False)
        pivot = jax.lax.dynamic_index_in_dim(row, k, 1)
        row = jnp.where(index == k, -1, row)
        scaled = computed_once(row / jnp.where(pivot > 0, pivot, jnp.nan))
        crosses = (index == k)[:, :, None] | (index == k)[:, None, :]
        return jnp.where(crosses, 0, x) - row[:, :, None] * scaled[:, None, :]

    return jax.lax.scan(lambda x, k: (eliminate(k, x), None), x, index[0])[0]
