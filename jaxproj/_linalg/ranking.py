"""Finding the largest entry."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, Shaped


def position_of_max(values: Shaped[Array, " m"]) -> Int[Array, ""]:
    """`argmax` as an int32, whether or not x64 is on."""
    return jax.lax.argmax(values, 0, jnp.int32)
