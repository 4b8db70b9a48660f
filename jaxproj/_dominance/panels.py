"""A Cholesky test for a matrix that is sharded by rows."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._linalg.cholesky import cholesky, is_definite
from .._linalg.loops import counter, while_loop
from .._linalg.shapes import Flag, Matrix
from .._linalg.square import diagonal, on_diagonal

_PANEL = 32  # Columns at a time: enough for the updates to be matrix products.


def is_definite_by_panels(x: Matrix) -> Flag:
    """Slower than `is_definite`, but `x` may stay sharded by rows."""
    n = len(x)
    if n <= _PANEL:
        return is_definite(x)

    def eliminate(carry: tuple[Array, Matrix, Flag]) -> tuple[Array, Matrix, Flag]:
        start, rest, _ = carry
        panel = jax.lax.dynamic_slice_in_dim(rest, start, _PANEL, axis=1)
        head = cholesky(jax.lax.dynamic_slice_in_dim(panel, start, _PANEL))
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
