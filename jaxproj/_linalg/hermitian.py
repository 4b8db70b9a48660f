"""Complex matrices as real ones of twice the order.

Each entry u + iv becomes the block [[u, −v], [v, u]]. That keeps sums and products, so
a Hermitian matrix becomes a symmetric one with each of its eigenvalues twice. The
solvers and the derivative then see real numbers only.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Shaped

Embedded = Float[Array, "2*rows 2*columns"]


def is_complex(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.complexfloating)


def embed(x: Complex[Array, "rows columns"]) -> Embedded:
    return _from_parts(x.real, x.imag)


def extract(x: Embedded) -> Complex[Array, "rows columns"]:
    """The complex matrix whose embedding is nearest to `x`."""
    return jax.lax.complex(*_parts(x))


def nearest_embedding(x: Embedded) -> Embedded:
    return _from_parts(*_parts(x))


def doubled(x: Shaped[Array, "..."]) -> Shaped[Array, "..."]:
    """Repeat a value for each entry or variable, to fit the embedding."""
    for axis in range(x.ndim):
        x = jnp.repeat(x, 2, axis)
    return x


def _parts(x: Embedded) -> tuple[Array, Array]:
    halves = x.reshape(x.shape[0] // 2, 2, x.shape[1] // 2, 2) / 2
    real = halves[:, 0, :, 0] + halves[:, 1, :, 1]
    return real, halves[:, 1, :, 0] - halves[:, 0, :, 1]


def _from_parts(real: Array, imaginary: Array) -> Embedded:
    top, bottom = jnp.stack([real, -imaginary], -1), jnp.stack([imaginary, real], -1)
    return jnp.stack([top, bottom], 1).reshape(2 * real.shape[0], 2 * real.shape[1])
