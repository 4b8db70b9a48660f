"""Whether a matrix is symmetric and diagonally dominant."""

import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._engine.membership import Verdicts, judge_batch, with_tolerance
from .._engine.operands import as_array, cast
from .._linalg.hermitian import is_complex
from .._linalg.shapes import Flag, Matrix, Scalar, Vector
from .._linalg.square import diagonal, set_diagonal
from .symmetric_storage import Dense


def is_sdd(
    a: ArrayLike, *, margin: ArrayLike = 0.0, tol: ArrayLike | None = None
) -> Verdicts:
    """Whether `a` is finite, symmetric and diagonally dominant by at least `margin`.

    `tol` is relative to each row's diagonal entry. The rows are summed almost exactly,
    so `tol=0` is meaningful. A complex matrix must be Hermitian.
    """
    matrices, slack = with_tolerance(a, tol)
    return judge_batch(
        _is_sdd, matrices, slack, cast(as_array(margin, "margin"), slack.dtype)
    )


def _is_sdd(a: Matrix, tol: Scalar, margin: Vector) -> Flag:
    sizes = set_diagonal(jnp.abs(a), diagonal(a.real)) if is_complex(a) else a
    pivots, edges = Dense().split(sizes)
    slack = tol * jnp.abs(pivots)
    is_symmetric = jnp.all(jnp.abs(a - a.conj().T) <= slack[:, None])
    return is_symmetric & jnp.all(Dense().slack(pivots, edges) >= margin - slack)
