"""Whether a symmetric matrix has a Cholesky factor."""

import jax.numpy as jnp

from .arrays import Flag, Matrix, diagonal, epsilon


def cholesky_margin(x: Matrix) -> float:
    """Relative to the diagonal: what a Cholesky routine other than ours may lose."""
    return (4 + x.shape[0] ** 0.5) * epsilon(x)


def is_definite(x: Matrix) -> Flag:
    return jnp.all(diagonal(cholesky(x)) > 0)


def cholesky(x: Matrix) -> Matrix:
    return jnp.linalg.cholesky(x, symmetrize_input=False)
