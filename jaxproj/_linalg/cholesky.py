"""Whether a symmetric matrix has a Cholesky factor."""

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from .arrays import Flag, Matrix, add_diagonal, diagonal, epsilon, symmetrize


def cholesky_margin(x: Matrix) -> float:
    """Relative to the diagonal: what a Cholesky routine other than ours may lose."""
    return (4 + x.shape[0] ** 0.5) * epsilon(x)


def is_definite(x: Matrix) -> Flag:
    # A failure at any pivot reaches the last, as NaN.
    # The transpose is the layout that LAPACK wants.
    return cholesky(x.T)[-1, -1] > 0


def cholesky(x: Matrix) -> Matrix:
    return jnp.linalg.cholesky(x, symmetrize_input=False)


def has_cholesky(x: Matrix) -> Flag:
    """Whether any routine can be trusted to factorise `x`."""
    return is_definite(add_diagonal(x, -cholesky_margin(x) * diagonal(x)))


def inverse(x: Matrix) -> Matrix:
    """Of a definite matrix. It is exactly symmetric."""
    return symmetrize(cho_solve((cholesky(x), True), jnp.eye(len(x), dtype=x.dtype)))
