"""Putting entries in order."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Shaped


def position_of_max(values: Shaped[Array, " m"]) -> Int[Array, ""]:
    """`argmax` as an int32, whether or not x64 is on."""
    return jax.lax.argmax(values, 0, jnp.int32)


def sorting_matrix(values: Float[Array, "*batch n"]) -> Float[Array, "*batch n n"]:
    """The permutation P that makes `values @ P` ascend. XLA's own sort is slow."""
    n, own, other = values.shape[-1], values[..., :, None], values[..., None, :]
    shape = (1,) * (values.ndim - 1) + (n, n)
    row, column = (
        jax.lax.broadcasted_iota(values.dtype, shape, values.ndim + k) for k in (-1, 0)
    )
    follows = (own > other) | ((own == other) & (row > column))
    ranks = follows.astype(values.dtype) @ jnp.ones(n, values.dtype)
    return (ranks[..., None] == column).astype(values.dtype)
