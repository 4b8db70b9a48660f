"""Linear maps that are evaluated one way and differentiated another."""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

_Argument = TypeVar("_Argument")


def evaluate_as(
    forward: Callable[[_Argument], Array],
    adjoint: Callable[[Array], _Argument],
    definition: Callable[[_Argument], Array],
    argument: _Argument,
    shape: tuple[int, ...],
) -> Array:
    """Apply `definition` by way of `forward`, and its transpose by way of `adjoint`.

    The result has `shape`. Only `definition` is differentiated in what it closes over.
    A `custom_jvp` loses its rule when it is applied to a tangent; a linear solve does
    not. So the map is posed as the system (u, y - definition(u)) = (argument, 0).
    """
    # JAX transposes a solve only if every array on its right side depends on a tangent.
    # That fails for the zero, and at second order for others, so all are one vector.
    leaves = jax.tree.leaves(argument)
    pair = argument, jnp.zeros(shape, leaves[0].dtype)

    def unpack(packed: Array) -> Any:
        # `ravel_pytree` would split, which JAX 0.8.1 cannot transpose in `shard_map`.
        likes, structure = jax.tree.flatten(pair)
        ends = itertools.accumulate(like.size for like in likes)
        return structure.unflatten(
            packed[end - like.size : end].reshape(like.shape)
            for like, end in zip(likes, ends, strict=True)
        )

    rhs = ravel_pytree(pair)[0]

    def system(packed: Array) -> Array:
        u, y = unpack(packed)
        return ravel_pytree((u, y - definition(u)))[0]

    def solve(_: Any, packed: Array) -> Array:
        u, y = unpack(packed)
        return ravel_pytree((u, y + forward(u)))[0]

    def solve_transposed(_: Any, packed: Array) -> Array:
        u, y = unpack(packed)
        return ravel_pytree((jax.tree.map(jnp.add, u, adjoint(y)), y))[0]

    return unpack(jax.lax.custom_linear_solve(system, rhs, solve, solve_transposed))[1]
