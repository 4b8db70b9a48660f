"""Whether a symmetric matrix has a Cholesky factor."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .arrays import Flag, Matrix, diagonal, epsilon, on_diagonal
from .loops import counter, while_loop

_PANEL = 32


def cholesky_margin(x: Matrix) -> float:
    """Relative to the diagonal: what a Cholesky routine other than ours may lose."""
    return (4 + x.shape[0] ** 0.5) * epsilon(x)


def is_definite(x: Matrix) -> Flag:
    return jnp.all(diagonal(_factor(x)) > 0)


def is_definite_by_panels(x: Matrix) -> Flag:
    """Slower than `is_definite`, but `x` may stay sharded by rows."""
    n = len(x)
    if n <= _PANEL:
        return is_definite(x)

    def eliminate(carry: tuple[Array, Matrix, Flag]) -> tuple[Array, Matrix, Flag]:
        start, rest, _ = carry
        panel = jax.lax.dynamic_slice_in_dim(rest, start, _PANEL, axis=1)
        head = _factor(jax.lax.dynamic_slice_in_dim(panel, start, _PANEL))
        columns = jax.lax.linalg.triangular_solve(
            head, panel, lower=True, transpose_a=True
        )
        # What is done becomes the identity, so the last panel may overlap it.
        is_left = jnp.arange(n, dtype=start.dtype) >= start + _PANEL
        rest = jnp.where(
            is_left[:, None] & is_left[None, :],
            rest - columns @ columns.T,
            on_diagonal(x).astype(x.dtype),
        )
        return start + _PANEL, rest, jnp.all(diagonal(head) > 0)

    start = counter(), x, jnp.all(diagonal(x) > 0)
    return while_loop(lambda carry: carry[2] & (carry[0] < n), eliminate, start)[2]


def _factor(x: Matrix) -> Matrix:
    return jnp.linalg.cholesky(x, symmetrize_input=False)
