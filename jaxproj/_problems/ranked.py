"""The convex Toeplitz problem, for solvers that find the rank of its solution.

They certify an answer without a matrix multiplier. So the derivative comes from the
problem at that rank, which has the same solution.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._linalg.arrays import (
    Flag,
    Matrix,
    Scalar,
    Vector,
    add_diagonal,
    divide,
    inner,
    largest,
    unit_of,
)
from .._linalg.cosines import peaks
from .._linalg.krylov import conjugate_gradients
from .._linalg.schur import Rank, complement, eliminate
from .._linalg.spectral import decompose
from .._linalg.toeplitz import lag_counts, toeplitz
from .backward import solve_or_nan
from .base import Optimality, Problem, Solution
from .toeplitz import PSDToeplitz


class RankedToeplitz(Problem):
    """The dual holds the correction of the projection method, and a row for the rank."""

    convex: PSDToeplitz

    @property
    def target(self) -> Vector:
        """The first column of the input less the eigenvalue floor."""
        return self.convex.excess[0]

    def magnitude(self) -> Scalar:
        return self.convex.magnitude()

    def scaled(self, factor: Scalar) -> Self:
        return super().scaled(factor).replace(convex=self.convex.scaled(factor))

    def cold_start(self) -> Array:
        return jnp.pad(jnp.zeros_like(self.a), ((0, 1), (0, 0)))

    def shortcut(self) -> tuple[Solution, Flag]:
        guess, is_solved = self.convex.shortcut()
        full_rank = self.cold_start().at[-1].set(largest(self.a))
        return guess._replace(dual=full_rank), is_solved

    def finish(self, x: Matrix, allowance: Scalar) -> tuple[Matrix, Flag]:
        return self.convex.finish(x, allowance)

    def recover(self, column: Vector, rank: Rank, correction: Matrix) -> Solution:
        x = self.a + toeplitz(column - self.target)
        gap = inner(column, lag_counts(column) * (column - self.target))
        is_leading = jnp.arange(len(column), dtype=jnp.int32) < rank
        dual = jnp.concatenate([correction, is_leading.astype(x.dtype)[None]])
        return Solution(x, dual, self.relative_gap(gap, x))

    def certificate(self, column: Vector) -> Scalar:
        """By how much `column` misses the conditions of the convex optimum.

        Its matrix must be semidefinite and orthogonal to what it leaves unexplained, and
        no cosine may have a positive product with that remainder.
        """
        size, rest = (
            self.size(self.a + toeplitz(column - self.target)),
            self.target - column,
        )
        misses = [
            -decompose(toeplitz(column)).values[0],
            divide(jnp.abs(inner(column, lag_counts(column) * rest)), size),
            jnp.max(peaks(rest, len(column))[1]),
        ]
        return divide(jnp.max(jnp.stack(misses)), size)

    def optimality(self, solution: Solution) -> Optimality:
        """The unknowns are the lags, scaled to Euclidean distance, and the multipliers."""
        unit, frozen = unit_of(self.magnitude()), jax.lax.stop_gradient(self)
        rank = jnp.sum(solution.dual[-1] > 0, dtype=jnp.int32)
        scales, n = jnp.sqrt(lag_counts(self.target)), len(self.a)
        miss = (solution.x - frozen.a)[0] / unit
        column = frozen.target / unit + miss
        at = complement(column, rank)
        multipliers = at.multipliers(scales * miss)
        is_idle = jnp.arange(n, dtype=jnp.int32) >= n - rank

        def lagrangian(unknowns: Array) -> Scalar:
            change = unknowns[0] - scales * self.target / unit
            values = eliminate(unknowns[0] / scales, rank)[0]
            values = jnp.where(is_idle, -unknowns[1] / 2, values)
            return inner(change, change) / 2 - inner(unknowns[1], values)

        def solve(rhs: Array) -> Array:
            hessian, reduced = at.reduced_hessian(multipliers)
            across = at._replace(values=rhs[1]).restoring_step()
            step = across + solve_or_nan(
                conjugate_gradients,
                lambda z: reduced @ z,
                at.tangent(rhs[0] - hessian @ across),
            )
            pull = at.multipliers(hessian @ step - rhs[0])
            return jnp.stack([step, jnp.where(is_idle, rhs[1], pull)])

        def answer(unknowns: Array) -> Matrix:
            floor = self.a[0, 0] - self.target[0]
            return add_diagonal(toeplitz(unit * unknowns[0] / scales), floor)

        root = jnp.stack([scales * column, multipliers])
        return Optimality(root, jax.grad(lagrangian), solve, answer)
