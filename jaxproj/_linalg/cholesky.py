"""Whether a symmetric matrix has a Cholesky factor."""

import jax.numpy as jnp

from .arrays import Flag, Matrix, epsilon


def cholesky_margin(x: Matrix) -> float:
    """Relative to the diagonal: what a Cholesky routine other than ours may lose."""
    return (4 + x.shape[0] ** 0.5) * epsilon(x)


def is_definite(x: Matrix) -> Flag:
    # A failure at any pivot reaches the last, as NaN.
    # The transpose is the layout that LAPACK wants.
    return cholesky(x.T)[-1, -1] > 0


def cholesky(x: Matrix) -> Matrix:
    return jnp.linalg.cholesky(x, symmetrize_input=False)
