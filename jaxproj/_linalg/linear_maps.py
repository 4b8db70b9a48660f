"""Linear maps that are evaluated one way and differentiated another."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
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
    # JAX transposes a solve only if every part of its right side depends on a tangent.
    nothing = sum(jnp.sum(0 * leaf) for leaf in jax.tree.leaves(argument))
    argument = jax.tree.map(lambda leaf: leaf + nothing, argument)

    def transposed(_: Any, rhs: Any) -> Any:
        return jax.tree.map(jnp.add, rhs[0], adjoint(rhs[1])), rhs[1]

    return jax.lax.custom_linear_solve(
        lambda pair: (pair[0], pair[1] - definition(pair[0])),
        (argument, jnp.broadcast_to(nothing, shape)),
        lambda _, rhs: (rhs[0], rhs[1] + forward(rhs[0])),
        transposed,
    )[1]
