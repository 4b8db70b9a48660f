"""The matrix multiplier of a Toeplitz optimum that was found without one.

SQP has one multiplier for each lag. A warm start and the derivative need a semidefinite
z on the null space of x, with the lag sums of x − a. The one of largest determinant is
the limit of the central path. It is N (Nᵀ T N)⁻¹ Nᵀ for a Toeplitz matrix T, whose
first column minimises a self-concordant function.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve

from .._linalg.eigen import decompose
from .._linalg.loops import counter, while_loop
from .._linalg.scales import epsilon, inner, largest, norm
from .._linalg.shapes import Count, Flag, Matrix, Scalar, Vector
from .._linalg.square import add_diagonal, symmetrize
from .._linalg.toeplitz import lag_counts, lag_products, lag_sums, toeplitz
from .._linalg.tracing import select
from .schur import Rank

_MAX_STEPS = 200
_FULL_STEP = 0.25  # Below this Newton decrement, a step needs no damping.


class _Centre(NamedTuple):
    column: Vector
    z: Matrix  # The best so far.
    residual: Scalar
    steps: Count


def central_multiplier(
    x: Matrix, rank: Rank, a: Matrix, goal: Scalar
) -> tuple[Matrix, Scalar]:
    """Return z, and the norm of the Toeplitz part of x − a − z, aiming at `goal`."""
    n, counts, sums = len(x), lag_counts(x[0]), lag_sums(x - a)
    spectrum, identity = decompose(x), jnp.eye(n, dtype=x.dtype)
    is_null = jnp.arange(n, dtype=jnp.int32) < n - rank
    in_block = is_null[:, None] & is_null[None, :]

    def advance(last: _Centre) -> _Centre:
        block = jnp.where(in_block, spectrum.to_basis(toeplitz(last.column)), identity)
        inverse = jnp.where(in_block, cho_solve(cho_factor(block), identity), 0)
        z = symmetrize(spectrum.from_basis(inverse))
        gradient, hessian = sums - lag_sums(z), lag_products(z, z)
        # Only as many columns matter as the null space has dimensions.
        ridge = 8 * epsilon(x) * largest(hessian)
        step = cho_solve(cho_factor(add_diagonal(hessian, ridge)), -gradient)
        decrement = jnp.sqrt(jnp.abs(inner(step, gradient)))
        length = jnp.where(decrement < _FULL_STEP, 1, 1 / (1 + decrement))
        residual = norm(gradient / jnp.sqrt(counts))
        best = select(residual < last.residual, (z, residual), (last.z, last.residual))
        return _Centre(last.column + length * step, *best, last.steps + 1)

    def proceed(last: _Centre) -> Flag:
        is_alive = jnp.all(jnp.isfinite(last.column)) & (last.steps < _MAX_STEPS)
        return is_alive & (last.residual > goal)

    # The start has the right trace. Until a step does better, the best z is zero.
    first = identity[0] * (n - rank).astype(x.dtype) / sums[0]
    start = _Centre(first, jnp.zeros_like(x), norm(x - a), counter())
    return while_loop(proceed, advance, start)[1:3]
