"""Symmetric Toeplitz matrices, as their first column."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .shapes import Matrix, Vector
from .square import symmetrize
from .tracing import shared_kernels


def lags(n: int) -> Int[Array, "n n"]:
    index = jnp.arange(n, dtype=jnp.int32)
    return jnp.abs(index[:, None] - index[None, :])


@shared_kernels
def toeplitz(column: Vector) -> Matrix:
    return from_edges(column, column)


def from_edges(row: Vector, column: Vector) -> Matrix:
    """Build a Toeplitz matrix by shifting rows, which is faster than a gather."""
    n = row.shape[0]
    row = jnp.concatenate([row, row[:1], column[:0:-1]])
    return jnp.tile(row, n)[: n * (2 * n - 1)].reshape(n, 2 * n - 1)[:, :n]


@shared_kernels
def lag_sums(x: Matrix) -> Vector:
    """Sum the entries at each distance from the diagonal: the adjoint of `toeplitz`."""
    return upper_sums(x + jnp.triu(x.T, 1))


def upper_sums(x: Matrix) -> Vector:
    """Sum each diagonal of the upper triangle."""
    n = x.shape[0]
    # With one more column per row, the diagonals line up as columns.
    sheared = jnp.pad(jnp.triu(x).ravel(), (0, n)).reshape(n, n + 1)
    return jnp.sum(sheared[:, :n], axis=0)


def lag_counts(column: Vector) -> Vector:
    n = column.shape[0]
    lag = jnp.arange(n, dtype=column.dtype)
    return jnp.where(lag == 0, n, 2 * (n - lag))


@shared_kernels
def lag_means(x: Matrix) -> Vector:
    """The first column of the nearest Toeplitz matrix, exact if `x` is one already."""
    first = x[0]
    return first + lag_sums(x - toeplitz(first)) / lag_counts(first)


def block_means(x: Matrix, p: int) -> Matrix:
    """The nearest symmetric block Toeplitz matrix, exact if `x` is one already."""
    count = len(x) // p
    # For each pair of channels, a Toeplitz matrix.
    pairs = symmetrize(x).reshape(count, p, count, p).transpose(1, 3, 0, 2)

    def build(rows: Array) -> Array:
        return jax.vmap(jax.vmap(from_edges))(rows, rows.swapaxes(0, 1))

    first = pairs[:, :, 0]
    counts = jnp.arange(count, 0, -1, dtype=x.dtype)[None, None]
    means = first + jax.vmap(jax.vmap(upper_sums))(pairs - build(first)) / counts
    return symmetrize(build(means).transpose(2, 0, 3, 1).reshape(x.shape))


def lag_products(x: Matrix, y: Matrix) -> Matrix:
    """The matrix of t ↦ lag_sums(x toeplitz(t) y), for symmetric x and y.

    It is a two-dimensional correlation, so a product in the Fourier basis. That is
    reached by matrix products, because XLA gathers a sharded batch for its FFT.
    """
    n = x.shape[0]
    # The matrix with ones at one lag is Σₖ synthesis[k, lag] (cₖ cₖᵀ + sₖ sₖᵀ).
    angles = np.outer(np.arange(n) + 0.5, np.arange(n)) * np.pi / n
    waves = jnp.asarray(np.vstack([np.cos(angles), np.sin(angles)]).astype(x.dtype))
    synthesis = np.cos(angles) * np.where(np.arange(n) == 0, 1, 2) / n
    synthesis = jnp.asarray(synthesis.astype(x.dtype))
    product = (waves @ x @ waves.T) * (waves @ y @ waves.T)
    folded = product[:n, :n] + product[:n, n:] + product[n:, :n] + product[n:, n:]
    return synthesis.T @ folded @ synthesis
