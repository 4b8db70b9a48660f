"""The diagonal and the symmetric part of a square matrix."""

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .scales import divide_or_zero
from .shapes import Matrix, Scalar, Vector
from .tracing import computed_once, unfused

_SMALL_ORDER = 32  # Up to this order, fewer kernels matter more than faster ones.


def symmetrize(x: Float[Array, "*stack n n"]) -> Float[Array, "*stack n n"]:
    # A large transpose is slow, and must not be repeated in each user of the result.
    apart = computed_once if x.ndim == 2 and len(x) > _SMALL_ORDER else lambda x: x
    x = apart(x)
    return apart(x / 2 + x.mT / 2)  # Halving first cannot overflow.


def on_diagonal(x: Matrix) -> Bool[Array, "n n"]:
    n = x.shape[-1]
    eye = np.eye if n <= _SMALL_ORDER else jnp.eye
    return jnp.asarray(eye(n, dtype=bool))


def diagonal(x: Matrix) -> Vector:
    """Return the diagonal. A large matrix is masked, since a gather would not shard."""
    if 0 < (n := len(x)) <= _SMALL_ORDER:
        return jax.lax.slice(x.ravel(), (0,), (n * n,), (n + 1,))
    return jnp.sum(jnp.where(on_diagonal(x), x, 0), axis=-1)


def off_diagonal(x: Matrix) -> Matrix:
    return jnp.where(on_diagonal(x), 0, x)


def add_diagonal(x: Matrix, values: ArrayLike) -> Matrix:
    return jnp.where(on_diagonal(x), x + _column(values, x), x)


def set_diagonal(x: Matrix, values: ArrayLike) -> Matrix:
    return jnp.where(on_diagonal(x), _column(values, x), x)


def rescale_diagonal(x: Matrix, value: Scalar) -> Matrix:
    """Reach a constant diagonal by scaling rows and columns, which keeps x definite."""
    scales = jnp.sqrt(divide_or_zero(value, jnp.maximum(diagonal(x), 0)))
    return x * unfused(scales[:, None] * scales[None, :])


def _column(values: ArrayLike, like: Matrix) -> Array:
    return jnp.asarray(values, like.dtype).reshape(-1, 1)
