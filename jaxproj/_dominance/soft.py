"""Dominance with the barrier −s² Σ log(slackᵢ), where λᵢ slackᵢ = s² in each row.

H is the Jacobian of the slacks in the multipliers λ, and h its diagonal. Every linear
solve is with I + C (H − h) C, which stays well scaled as any λᵢ, or s, goes to zero.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._engine.backward import solve_or_nan
from .._engine.newton import DualPoint
from .._engine.problem import Optimality
from .._engine.solver import Solution
from .._linalg.krylov import Operator, conjugate_gradients
from .._linalg.scales import divide_or_zero, epsilon
from .._linalg.shapes import Flag, Point, Scalar, Vector
from .._linalg.softening import log_barrier, soft_slopes, soften
from .._linalg.square import diagonal
from ..sets._dominance import SoftRows
from .dominance import DenseDominance
from .dual import MAX_CG_STEPS, RowDual


class _Hessian(NamedTuple):
    pivots: Vector  # h.
    coupling: Operator  # H − h.

    def scaled(self, scales: Vector) -> Operator:
        return lambda v: v + scales * self.coupling(scales * v)


class SoftDominance(DenseDominance):
    softness: Scalar

    @classmethod
    def of(cls, hard: DenseDominance, softness: Scalar) -> Self:
        return cls(
            hard.a, hard.offset, hard.layout, hard.margin, hard.row_method, softness
        )

    @property
    def rows(self) -> SoftRows:
        return SoftRows(self.softness, self.margin)

    def magnitude(self) -> Scalar:
        return jnp.maximum(super().magnitude(), self.softness)

    def scaled(self, factor: Scalar) -> Self:
        return super().scaled(factor).replace(softness=self.softness * factor)

    def size(self, x: Point) -> Scalar:
        return jnp.maximum(super().size(x), self.softness * len(x) ** 0.5)

    def shortcut(self) -> tuple[Solution, Flag]:
        guess, is_valid = super().shortcut()
        return guess, is_valid & (self.softness == 0)

    def split_hessian(self, multipliers: Vector) -> _Hessian:
        survives = (self.moved(multipliers)[1] != 0).astype(multipliers.dtype)
        return _Hessian(1 + jnp.sum(survives, axis=1) / 2, lambda y: survives @ y / 2)

    def optimality(self, solution: Solution) -> Optimality:
        """The unknowns are λ and y = hλ − slack, of which hλ is the softened value."""
        frozen = jax.lax.stop_gradient(self)
        pivots, coupling = hessian = frozen.split_hessian(solution.dual)
        start = pivots * solution.dual - frozen.slack(solution.dual)
        # From the other side a kink counts as inside the set, as without softness.
        slopes = 1 - soft_slopes(-start, frozen.softness * jnp.sqrt(pivots))
        scales = jnp.sqrt(slopes / pivots)

        def conditions(unknowns: Array) -> Array:
            multipliers, y = unknowns
            softened = y + soften(-y, self.softness * jnp.sqrt(pivots))
            offset = self.slack(multipliers) - pivots * multipliers
            return jnp.stack([offset + y, multipliers - softened / pivots])

        def solve(rhs: Array) -> Array:
            source = scales * (rhs[0] - coupling(rhs[1]))
            v = solve_or_nan(conjugate_gradients, hessian.scaled(scales), source)
            change = rhs[1] + scales * v
            return jnp.stack([change, rhs[0] - coupling(change)])

        return Optimality(
            root=jnp.stack([solution.dual, start]),
            conditions=conditions,
            solve=solve,
            primal=lambda unknowns: self.layout.join(*self.moved(unknowns[0])),
        )


class SoftRowDual(RowDual[SoftDominance]):
    """The dual gains the barrier −s² Σ log λᵢ."""

    def evaluate(self, multipliers: Vector, last: DualPoint, goal: Scalar) -> DualPoint:
        problem, s = self.problem, self.problem.softness
        # A slack is at most its row's pivot, which bounds the multiplier from below.
        least = soften(problem.margin - diagonal(problem.a), s)
        point = super().evaluate(jnp.maximum(multipliers, least), last, goal)
        barriers = log_barrier(point.multipliers, s)
        rounding = 8 * epsilon(s) * jnp.sum(jnp.abs(barriers) + s**2)
        return point._replace(
            value=point.value + jnp.sum(barriers),
            rounding_error=point.rounding_error + rounding,
        )

    def gradient(self, multipliers: Vector, slack: Vector) -> Vector:
        s = self.problem.softness
        return slack - s * divide_or_zero(s, multipliers)

    def misfit(self, multipliers: Vector, slack: Vector) -> Vector:
        n = slack.size
        return slack - soften(slack - n * multipliers, self.problem.softness * n**0.5)

    def direction(self, point: DualPoint, tol: Scalar) -> Vector:
        """The barrier's curvature is replaced by a secant to each row's own root."""
        multipliers, slack = point.multipliers, point.cache.slack
        pivots, _ = hessian = self.problem.split_hessian(multipliers)
        softness = self.problem.softness * jnp.sqrt(pivots)
        total = pivots * multipliers + soften(slack - pivots * multipliers, softness)
        scales = jnp.sqrt(jnp.where(total > 0, multipliers / total, 1 / pivots))
        return (
            scales
            * conjugate_gradients(
                hessian.scaled(scales),
                -scales * point.gradient,
                tol=tol,
                max_steps=MAX_CG_STEPS,
                keep_last=True,
            ).x
        )
