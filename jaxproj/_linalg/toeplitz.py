"""Symmetric Toeplitz matrices, as their first column."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .arrays import Matrix, Vector, shared_kernels


def lags(n: int) -> Int[Array, "n n"]:
    index = jnp.arange(n, dtype=jnp.int32)
    return jnp.abs(index[:, None] - index[None, :])


@shared_kernels
def toeplitz(column: Vector) -> Matrix:
    """Build the matrix by shifting rows, which is faster than a gather."""
    n = column.shape[0]
    row = jnp.concatenate([column, column[:1], column[:0:-1]])
    return jnp.tile(row, n)[: n * (2 * n - 1)].reshape(n, 2 * n - 1)[:, :n]


@shared_kernels
def lag_sums(x: Matrix) -> Vector:
    """Sum the entries at each distance from the diagonal: the adjoint of `toeplitz`."""
    n = x.shape[0]
    upper = jnp.triu(x) + jnp.triu(x.T, 1)
    # With one more column per row, the diagonals line up as columns.
    sheared = jnp.pad(upper.ravel(), (0, n)).reshape(n, n + 1)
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
