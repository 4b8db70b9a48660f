"""Maximise log det x over a box of matrices with a unit diagonal.

The box's multiplier is the precision x⁻¹. It is positive at an upper bound, negative at
a lower one, and zero elsewhere. The dual stacks x and the precision.
"""

from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._engine.backward import solve_or_nan
from .._engine.driver import Outcome, Search, status_of
from .._engine.problem import Optimality, Problem
from .._engine.solver import Solution
from .._info import Status
from .._linalg.cholesky import has_cholesky, inverse, is_definite, known_inverse
from .._linalg.krylov import conjugate_gradients
from .._linalg.loops import when
from .._linalg.scales import norm
from .._linalg.shapes import Flag, Matrix, Scalar
from .._linalg.square import symmetrize
from ..sets import Box
from .path import Path
from .system import System


class MaxEntropy(Problem):
    """`a` is the point of the box nearest to the identity.

    Attributes:
        has_precision: Whether that is returned too, and so must be definite.
    """

    box: Box
    has_variances: Flag
    has_precision: bool = eqx.field(static=True)
    is_rescaled: ClassVar[bool] = False

    @classmethod
    def build(cls, box: Box, has_variances: Flag, has_precision: bool) -> Self:
        a = jax.lax.stop_gradient(box.project(jnp.zeros_like(box.lower)))
        return cls(a, jnp.zeros((), a.dtype), box, has_variances, has_precision)

    def size(self, x: Matrix) -> Scalar:
        return norm(x)

    def cold_start(self) -> Array:
        return jnp.stack([jnp.eye(len(self.a), dtype=self.a.dtype)] * 2)

    def warm_start(self, dual: Array) -> Array:
        pair = symmetrize(dual)
        return jnp.where(self.path.is_near(*pair), pair, self.cold_start())

    @property
    def path(self) -> Path:
        return Path(self.box.lower, self.box.upper)

    @property
    def _is_point(self) -> Flag:
        return jnp.all(self.box.lower == self.box.upper)

    def is_empty(self) -> Flag:
        return ~self.has_variances | jnp.any(jnp.abs(self.a) > 1)

    def shortcut(self) -> tuple[Solution, Flag]:
        dual = jnp.stack([self.a, when(self._is_point, inverse, self.a)])
        return super().shortcut()[0]._replace(dual=dual), self._is_point

    def solve(self, search: Search, start: Outcome) -> Outcome:
        end = super().solve(search, start)
        is_valid = has_cholesky(end.x)
        if self.has_precision:
            is_valid &= is_definite(end.progress.solution.dual[1])
        is_lost = end.progress.converged & ~is_valid
        failure = status_of(self._is_point, Status.INFEASIBLE, Status.MAX_STEPS)
        return end._replace(status=jnp.where(is_lost, failure, end.status))

    def answer(self, solution: Solution, x: Matrix) -> tuple[Matrix, Matrix]:
        return x, solution.dual[1]

    def optimality(self, solution: Solution) -> Optimality:
        """The unknowns are the entries of x at which the precision is zero."""
        x, precision = solution.dual
        is_free = (precision == 0) & self.path.is_free
        bounds = jnp.where(precision > 0, self.box.upper, self.box.lower)
        system = System.build(x, precision, precision, jnp.zeros_like(x), is_free)

        def both(unknowns: Matrix) -> tuple[Matrix, Matrix]:
            whole = jnp.where(is_free, symmetrize(unknowns), bounds)
            return whole, known_inverse(whole, precision)

        def solve(rhs: Matrix) -> Matrix:
            rhs = jnp.where(is_free, symmetrize(rhs), 0)
            return solve_or_nan(
                conjugate_gradients,
                system.operator,
                rhs,
                precondition=system.precondition,
            )

        def primal(unknowns: Matrix) -> tuple[Matrix, Matrix]:
            x, precision = both(unknowns)
            return x, jnp.where(is_free, 0, precision)

        return Optimality(
            x, lambda u: jnp.where(is_free, -both(u)[1], 0), solve, primal
        )
