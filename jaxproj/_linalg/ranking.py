"""Putting entries in order."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Shaped


def position_of_max(values: Shaped[Array, " m"]) -> Int[Array, ""]:
    """`argmax` as an int32, whether or not x64 is on."""
    return jax.lax.argmax(values, 0, jnp.int32)


def positions_of_largest(
    values: Float[Array, " m"], count: int
) -> Int[Array, " count"]:
    """Like `lax.top_k`, for which XLA would gather a sharded batch."""
    index = jnp.arange(values.size, dtype=jnp.int32)

    def take(left: Array, _: None) -> tuple[Array, Array]:
        position = position_of_max(left)
        return jnp.where(index == position, -jnp.inf, left), position

    finite = jnp.maximum(values, jnp.finfo(values.dtype).min)
    return jax.lax.scan(take, finite, length=count)[1]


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
