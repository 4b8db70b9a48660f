"""The nearest symmetric diagonally dominant matrix, in n unknowns.

With one multiplier λᵢ ≥ 0 per row, the solution raises aᵢᵢ by λᵢ and shrinks aᵢⱼ toward
zero by (λᵢ + λⱼ)/2. Each row has λᵢ = 0 or no slack.
"""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._linalg.arrays import (
    Flag,
    Matrix,
    Point,
    Scalar,
    Vector,
    diagonal,
    divide,
    epsilon,
    inner,
    largest,
    norm,
    scaled_norm,
    set_diagonal,
    symmetrize,
)
from .._linalg.cholesky import cholesky_margin, is_definite_by_panels
from .._linalg.graphs import Edges, Layout
from .._linalg.krylov import conjugate_gradients
from .._linalg.loops import when
from ..sets import DiagonallyDominant, Symmetric
from .backward import solve_or_nan
from .base import DualPoint, Optimality, SmoothDual, Solution
from .intersection import Intersection, PerSet
from .rows import is_dominant, raise_pivots

Rows = Bool[Array, " n"]


class Dominance(SmoothDual):
    """A symmetric `a`, stored as `layout` says, and a margin for each row."""

    layout: Layout
    margin: Vector

    def cold_start(self) -> Vector:
        return jnp.zeros_like(self.margin)

    def magnitude(self) -> Scalar:
        return jnp.maximum(largest(self.a), largest(self.margin))

    def scaled(self, factor: Scalar) -> Self:
        return super().scaled(factor).replace(margin=self.margin * factor)

    def size(self, x: Point) -> Scalar:
        return jnp.maximum(self._norm(self.a), norm(self.margin))

    def distance(self, x: Point) -> Scalar:
        return jnp.hypot(self._norm(x - self.a), self.offset)

    def _norm(self, x: Point) -> Scalar:
        pivots, edges = self.layout.split(x)
        return jnp.hypot(
            scaled_norm(pivots), self.layout.copies**0.5 * scaled_norm(edges)
        )

    def _moved(self, multipliers: Vector) -> tuple[Vector, Edges]:
        pivots, edges = self.layout.split(self.a)
        threshold = self.layout.pair_sums(multipliers) / 2
        shrunk = edges - jnp.sign(edges) * threshold
        return pivots + multipliers, jnp.where(jnp.abs(edges) >= threshold, shrunk, 0)

    def _hessian(self, edges: Edges, tight: Rows) -> dict[str, Any]:
        """The Jacobian of the tight rows' slack, I + (D + M)/2, and a preconditioner.

        M marks the surviving edges and D holds its row sums.
        """
        survives = edges != 0
        degrees = self.layout.row_sums(survives.astype(edges.dtype))

        def operator(y: Vector) -> Vector:
            pairs = self.layout.pair_sums(jnp.where(tight, y, 0))
            sums = self.layout.row_sums(jnp.where(survives, pairs, 0))
            return jnp.where(tight, y + sums / 2, y)

        pivots = jnp.where(tight, 1 + degrees / 2, 1)
        return {"operator": operator, "precondition": lambda y: y / pivots}

    def multipliers(self, dual: Vector) -> Vector:
        return dual

    def evaluate(self, multipliers: Vector) -> DualPoint:
        multipliers = jnp.maximum(multipliers, 0)
        pivots, edges = self._moved(multipliers)
        pivots = pivots - self.margin
        slack = pivots - self.layout.working_sums(jnp.abs(edges))
        # A multiplier moves its whole row, so its slack by up to n times as much.
        misfit = jnp.minimum(slack.size * multipliers, slack)
        linear = multipliers * (pivots - multipliers / 2)
        energy = self.layout.copies * inner(edges, edges) / 2
        rounding = (16 + edges.size**0.5) * epsilon(energy)
        return DualPoint(
            multipliers=multipliers,
            value=jnp.sum(linear) + energy,
            noise=rounding * (jnp.sum(jnp.abs(linear)) + energy),
            gradient=slack,
            residual=divide(norm(misfit), self.size(self.a)),
            factors=None,
        )

    def direction(self, point: DualPoint, tol: Scalar) -> Vector:
        multipliers, slack = point.multipliers, point.gradient
        tight = (multipliers > 0) | (slack < 0)
        return conjugate_gradients(
            rhs=jnp.where(tight, -slack, 0),
            tol=tol,
            max_steps=200,
            keep_last=True,
            **self._hessian(self._moved(multipliers)[1], tight),
        ).x

    def recover(self, point: DualPoint) -> Solution:
        x = self.layout.join(*self._moved(point.multipliers))
        gap = self.relative_gap(inner(point.multipliers, point.gradient), x)
        return Solution(x, point.multipliers, gap)

    def shortcut(self) -> tuple[Solution, Flag]:
        return super().shortcut()[0], is_dominant(self.a, self.layout, self.margin)

    def finish(self, x: Point, has_converged: Flag) -> Point:
        return raise_pivots(x, self.a, self.layout, self.margin)

    def optimality(self, solution: Solution) -> Optimality:
        layout = self.layout.for_derivatives(self.a)
        return dataclasses.replace(self, layout=layout)._optimality(solution)

    def _optimality(self, solution: Solution) -> Optimality:
        frozen = jax.lax.stop_gradient(self)
        tight = solution.dual > 0

        def moved(multipliers: Vector) -> tuple[Vector, Edges]:
            return self._moved(jnp.where(tight, multipliers, 0))

        def conditions(multipliers: Vector) -> Vector:
            pivots, edges = moved(multipliers)
            slack = pivots - self.margin - self.layout.row_sums(jnp.sign(edges) * edges)
            return jnp.where(tight, slack, multipliers)

        hessian = frozen._hessian(frozen._moved(solution.dual)[1], tight)
        return Optimality(
            root=solution.dual,
            conditions=conditions,
            solve=lambda rhs: solve_or_nan(conjugate_gradients, rhs=rhs, **hessian),
            answer=lambda multipliers: self.layout.join(*moved(multipliers)),
        )


class DenseDominance(Dominance):
    """The dense problem, which is also the intersection of two sets."""

    method: Any = eqx.field(static=True)  # For the solvers that project the rows.

    def as_intersection(self) -> Intersection:
        sets = Symmetric(), DiagonallyDominant(self.margin, method=self.method)
        return _RowsAndSymmetry(self.a, self.offset, sets)

    def shortcut(self) -> tuple[Solution, Flag]:
        """Rows with no slack may make a dominant input singular, as in a Laplacian.

        Zero has no scale by which to mend that, and stays.
        """
        guess, is_valid = super().shortcut()
        pivots, edges = self.layout.split(self.a)
        lowered = pivots - cholesky_margin(self.a) * pivots
        is_strict = jnp.all(self.layout.slack(lowered, edges) > 0)
        return guess, when(
            is_valid & ~is_strict & jnp.any(pivots != 0),
            lambda _: is_definite_by_panels(set_diagonal(self.a, lowered)),
            is_valid,
        )

    def finish(self, x: Matrix, has_converged: Flag) -> Matrix:
        return super().finish(symmetrize(x), has_converged)


class _RowsAndSymmetry(Intersection):
    """Dykstra's view of the problem, which keeps the same n multipliers as its dual."""

    def pack(self, x: Matrix, increments: PerSet) -> Vector:
        multipliers = -diagonal(increments[1])
        return jnp.where(
            multipliers > 4 * epsilon(x) * jnp.abs(diagonal(x)), multipliers, 0
        )

    def unpack(self, dual: Vector) -> tuple[Matrix, PerSet]:
        dual = jnp.maximum(dual, 0)
        threshold = (dual[:, None] + dual[None, :]) / 2
        # Two rows share the shrinking of their entry in the ratio of their multipliers.
        shares = jnp.clip(divide(self.a, threshold), -1, 1)
        rows = set_diagonal(dual[:, None] * shares, -dual)
        return self.a - symmetrize(rows), jnp.stack([symmetrize(rows) - rows, rows])
