"""Newton's method for dominance, in one multiplier for each row."""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp

from .._engine.newton import DualPoint, Newton, SmoothDual
from .._engine.solver import INNER_MARGIN, Method, Solution
from .._linalg.krylov import conjugate_gradients
from .._linalg.scales import divide_or_zero, epsilon, inner, norm
from .._linalg.shapes import Scalar, Vector
from .dominance import Dominance

MAX_CG_STEPS = 200
_ROW_WEIGHT = 0.1  # How much a row's error over its own size counts in the residual.
# Rounding a multiplier moves each entry of its row. The tolerance covers this many.
_ENTRIES_PER_SIZE = 8
_Dominance = TypeVar("_Dominance", bound=Dominance)


class _Rows(NamedTuple):
    slack: Vector
    lengths: Vector  # How many entries of the input are not zero.


class RowDual(SmoothDual[_Dominance]):
    """The dual of a `Dominance` problem, minimised over multipliers ≥ 0."""

    def blank_cache(self) -> _Rows:
        layout = self.problem.layout
        edges = layout.split(self.problem.a)[1]
        lengths = layout.working_sums((edges != 0).astype(edges.dtype))
        return _Rows(jnp.zeros_like(lengths), lengths)

    def gradient_rounding(self, point: DualPoint) -> Scalar:
        return jnp.zeros_like(point.value)  # The rows that are solved are left out.

    def evaluate(self, multipliers: Vector, last: DualPoint, goal: Scalar) -> DualPoint:
        problem = self.problem
        multipliers = jnp.maximum(multipliers, 0)
        pivots, edges = problem.moved(multipliers)
        pivots = pivots - problem.margin
        sums = problem.layout.working_sums(jnp.abs(edges))
        slack, size = pivots - sums, problem.size(problem.a)
        misfit = self.misfit(multipliers, slack)
        sizes = jnp.abs(pivots) + problem.margin + sums
        sizes += multipliers * (1 + last.cache.lengths / _ENTRIES_PER_SIZE)
        by_row = divide_or_zero(jnp.abs(misfit), sizes + epsilon(size) ** 2 * size)
        by_row = _ROW_WEIGHT * jnp.minimum(by_row, 1)
        overall = divide_or_zero(norm(misfit), size)
        # Once the large rows are solved, their rounding must not hide the small ones.
        is_solved = (by_row < goal / INNER_MARGIN) & (overall < jnp.max(by_row))
        linear = multipliers * (pivots - multipliers / 2)
        energy = problem.layout.copies * inner(edges, edges) / 2
        rounding = (16 + edges.size**0.5) * epsilon(energy)
        return DualPoint(
            multipliers=multipliers,
            value=jnp.sum(linear) + energy,
            rounding_error=rounding * (jnp.sum(jnp.abs(linear)) + energy),
            gradient=jnp.where(is_solved, 0, self.gradient(multipliers, slack)),
            residual=jnp.maximum(overall, jnp.max(by_row)),
            cache=last.cache._replace(slack=slack),
        )

    def gradient(self, multipliers: Vector, slack: Vector) -> Vector:
        return slack

    def misfit(self, multipliers: Vector, slack: Vector) -> Vector:
        # A multiplier moves its whole row, so its slack by up to n times as much.
        return jnp.minimum(slack.size * multipliers, slack)

    def direction(self, point: DualPoint, tol: Scalar) -> Vector:
        problem = self.problem
        multipliers, slack = point.multipliers, point.gradient
        tight = (multipliers > 0) | (slack < 0)
        return conjugate_gradients(
            rhs=jnp.where(tight, -slack, 0),
            tol=tol,
            max_steps=MAX_CG_STEPS,
            keep_last=True,
            **problem.hessian(problem.moved(multipliers)[1], tight),
        ).x

    def recover(self, point: DualPoint) -> Solution:
        problem = self.problem
        x = problem.layout.join(*problem.moved(point.multipliers))
        gap = problem.relative_gap(inner(point.multipliers, point.gradient), x)
        return Solution(x, point.multipliers, gap)


ROW_NEWTON = Method(Newton(), RowDual)
