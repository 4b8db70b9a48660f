"""Whether a symmetric matrix has a Cholesky factor, and its inverse from that."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .loops import while_loop
from .scales import epsilon
from .shapes import Flag, Matrix
from .square import add_diagonal, diagonal, symmetrize
from .tracing import precise

_Step = TypeVar("_Step")


def cholesky_margin(x: Matrix) -> float:
    """The rounding error of any Cholesky routine, relative to the diagonal."""
    return (4 + x.shape[0] ** 0.5) * epsilon(x)


def is_definite(x: Matrix) -> Flag:
    # A failure at any pivot reaches the last, as NaN.
    # The transpose is the layout that LAPACK wants.
    return cholesky(x.T)[-1, -1] > 0


def all_definite(stack: Float[Array, "k n n"]) -> Flag:
    return jnp.all(jax.vmap(is_definite)(stack))


def cholesky(x: Matrix) -> Matrix:
    return jnp.linalg.cholesky(x, symmetrize_input=False)


def has_cholesky(x: Matrix) -> Flag:
    """Whether any routine can be trusted to factorise `x`."""
    return is_definite(add_diagonal(x, -cholesky_margin(x) * diagonal(x)))


def first_valid(
    attempt: Callable[[_Step], tuple[Matrix, Flag, _Step, Flag]],
    step: _Step,
    fallback: Matrix,
    is_wanted: Flag | bool = True,
) -> tuple[Matrix, Flag]:
    """Try ever longer steps. Return the first valid matrix, and whether there was one.

    `attempt` gives a matrix, its validity, the next step and whether to try that.
    """
    no = jnp.zeros_like(fallback, bool, shape=())  # It is sharded like the data.
    start = fallback, no, step, jnp.asarray(is_wanted)
    x, is_valid, *_ = while_loop(
        lambda last: last[3] & ~last[1], lambda last: attempt(last[2]), start
    )
    return jnp.where(is_valid, x, fallback), is_valid


def inverse_factor(x: Matrix) -> Matrix:
    """The inverse of the lower Cholesky factor."""
    return solve_triangular(cholesky(x), jnp.eye(len(x), dtype=x.dtype), lower=True)


def inverse(x: Matrix) -> Matrix:
    """Invert a definite matrix. The result is exactly symmetric."""
    root = inverse_factor(x)
    return symmetrize(root.T @ root)


@jax.custom_jvp
def known_inverse(x: Matrix, value: Matrix) -> Matrix:
    """`value`, with the derivatives of x⁻¹."""
    return value


@known_inverse.defjvp
@precise
def _known_inverse_jvp(primals: Any, tangents: Any) -> tuple[Matrix, Matrix]:
    value = known_inverse(*primals)
    return value, -symmetrize(value @ tangents[0] @ value)
