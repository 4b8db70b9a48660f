"""Maximise log det x over a box of matrices with a unit diagonal.

The box's multiplier is the precision x⁻¹. It is positive at an upper bound, negative at
a lower one, and zero elsewhere. The dual stacks x and the precision.
"""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._convex.admm import ADMM
from .._engine.backward import solve_or_nan
from .._engine.driver import Outcome, Search, status_of
from .._engine.problem import Optimality, Problem
from .._engine.solver import Method, Solution
from .._info import Status
from .._linalg.arrays import Flag, Matrix, Scalar, norm, precise, select, symmetrize
from .._linalg.cholesky import has_cholesky, inverse
from .._linalg.krylov import conjugate_gradients
from .._linalg.loops import when
from ..sets import Box
from .admm import BarrierAndBox
from .newton import congruence


class MaxEntropy(Problem):
    """`a` is the point of the box nearest to the identity."""

    box: Box
    has_variances: Flag
    is_rescaled: ClassVar[bool] = False

    @classmethod
    def build(cls, box: Box, has_variances: Flag) -> Self:
        a = jax.lax.stop_gradient(box.project(jnp.zeros_like(box.lower)))
        return cls(a, jnp.zeros((), a.dtype), box, has_variances)

    def methods(self) -> list[Method]:
        return [Method(ADMM(), BarrierAndBox)]

    def size(self, x: Matrix) -> Scalar:
        return norm(x)

    def cold_start(self) -> Array:
        return jnp.stack([self.a, jnp.eye(len(self.a), dtype=self.a.dtype)])

    @property
    def _is_point(self) -> Flag:
        return jnp.all(self.box.lower == self.box.upper)

    def is_empty(self) -> Flag:
        is_point = self._is_point
        is_singular = when(is_point, lambda _: ~has_cholesky(self.a), is_point)
        return ~self.has_variances | jnp.any(jnp.abs(self.a) > 1) | is_singular

    def shortcut(self) -> tuple[Solution, Flag]:
        dual = jnp.stack([self.a, when(self._is_point, inverse, self.a)])
        return super().shortcut()[0]._replace(dual=dual), self._is_point

    def solve(self, search: Search, start: Outcome) -> Outcome:
        end = super().solve(search, start)
        is_singular = end.progress.converged & ~has_cholesky(end.x)
        return end._replace(
            status=status_of(is_singular, Status.INFEASIBLE, end.status)
        )

    def answer(self, solution: Solution, x: Matrix) -> tuple[Matrix, Matrix]:
        return x, solution.dual[1]

    def optimality(self, solution: Solution) -> Optimality:
        """The unknowns are x's free entries, or the precision's others if fewer."""
        x, signs = solution.dual
        binds = (signs != 0) | (self.box.lower == self.box.upper)
        bounds = jnp.where(signs > 0, self.box.upper, self.box.lower)
        bounds, zero = jnp.where(binds, bounds, 0), jnp.zeros_like(x)
        in_x = 2 * jnp.sum(binds) > binds.size
        is_unknown = binds != in_x
        # The multiplier is less exactly the inverse, and need not be definite.
        precision = inverse(x)
        root, other = select(in_x, (x, precision), (precision, x))
        known, target = select(in_x, (bounds, zero), (zero, bounds))

        def both(unknowns: Matrix) -> tuple[Matrix, Matrix]:
            whole = jnp.where(is_unknown, symmetrize(unknowns), known)
            return whole, _known_inverse(whole, other)

        def solve(rhs: Matrix) -> Matrix:
            return solve_or_nan(
                conjugate_gradients,
                congruence(other, is_unknown),
                jnp.where(is_unknown, symmetrize(rhs), 0),
                precondition=congruence(root, is_unknown),
            )

        def primal(unknowns: Matrix) -> tuple[Matrix, Matrix]:
            pair = both(unknowns)
            x, precision = select(in_x, pair, pair[::-1])
            return jnp.where(binds, bounds, x), jnp.where(binds, precision, 0)

        return Optimality(
            root, lambda u: jnp.where(is_unknown, target - both(u)[1], 0), solve, primal
        )


@jax.custom_jvp
def _known_inverse(x: Matrix, value: Matrix) -> Matrix:
    return value


@_known_inverse.defjvp
@precise
def _known_inverse_jvp(primals: Any, tangents: Any) -> tuple[Matrix, Matrix]:
    value = _known_inverse(*primals)
    return value, -symmetrize(value @ tangents[0] @ value)
