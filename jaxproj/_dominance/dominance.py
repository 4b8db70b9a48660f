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

from .._convex.splitting import warn_unless_splitting
from .._engine.backward import solve_or_nan
from .._engine.problem import Optimality, Problem
from .._engine.solver import Solution, Solver
from .._linalg.cholesky import cholesky_margin
from .._linalg.krylov import conjugate_gradients
from .._linalg.loops import when
from .._linalg.scales import frozen_norm, inner, largest, scaled_norm
from .._linalg.shapes import Flag, Matrix, Point, Scalar, Vector
from .._linalg.square import set_diagonal, symmetrize
from .._linalg.tracing import computed_once
from ..sets import DiagonallyDominant
from .panels import is_definite_by_panels
from .rows import is_dominant, raise_pivots
from .symmetric_storage import Dense, Edges, Layout

Rows = Bool[Array, " n"]


class Dominance(Problem):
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
        pivots, edges = self.layout.split(self.a)
        squares = inner(pivots, pivots) + self.layout.copies * inner(edges, edges)
        return jnp.sqrt(jnp.maximum(squares, inner(self.margin, self.margin)))

    def distance(self, x: Point) -> Scalar:
        pivots, edges = map(scaled_norm, self.layout.split(x - self.a))
        moved = jnp.hypot(pivots, self.layout.copies**0.5 * edges)
        return jnp.hypot(moved, self.offset)

    def moved(self, multipliers: Vector) -> tuple[Vector, Edges]:
        """The diagonal and the edges of the point that these multipliers give."""
        pivots, edges = self.layout.split(self.a)
        threshold = self.layout.pair_sums(multipliers) / 2
        shrunk = edges - jnp.where(edges < 0, -threshold, threshold)
        return pivots + multipliers, jnp.where(jnp.abs(edges) >= threshold, shrunk, 0)

    def slack(self, multipliers: Vector) -> Vector:
        """What each row of that point has beyond its margin."""
        pivots, edges = self.moved(multipliers)
        return pivots - self.margin - self.layout.row_sums(jnp.sign(edges) * edges)

    def hessian(self, edges: Edges, tight: Rows) -> dict[str, Any]:
        """The Jacobian of the tight rows' slack, I + (D + M)/2, and a preconditioner.

        M marks the surviving edges and D holds its row sums.
        """
        survives, tight = computed_once(((edges != 0).astype(edges.dtype), tight))
        degrees = self.layout.row_sums(survives)

        def operator(y: Vector) -> Vector:
            acting = computed_once(jnp.where(tight, y, 0))
            sums = self.layout.signless_laplacian(survives, acting)
            return jnp.where(tight, y + sums / 2, y)

        pivots = jnp.where(tight, 1 + degrees / 2, 1)
        return {"operator": operator, "precondition": lambda y: y / pivots}

    def shortcut(self) -> tuple[Solution, Flag]:
        return super().shortcut()[0], is_dominant(self.a, self.layout, self.margin)

    def repair(self, x: Point, has_converged: Flag) -> Point:
        return raise_pivots(x, self.a, self.layout, self.margin)

    def optimality(self, solution: Solution) -> Optimality:
        layout = self.layout.for_derivatives(self.a)
        return dataclasses.replace(self, layout=layout)._optimality(solution)

    def _optimality(self, solution: Solution) -> Optimality:
        frozen = jax.lax.stop_gradient(self)
        tight = solution.dual > 0

        def acting(multipliers: Vector) -> Vector:
            return jnp.where(tight, multipliers, 0)

        def conditions(multipliers: Vector) -> Vector:
            return jnp.where(tight, self.slack(acting(multipliers)), multipliers)

        hessian = frozen.hessian(frozen.moved(solution.dual)[1], tight)
        return Optimality(
            root=solution.dual,
            conditions=conditions,
            solve=lambda rhs: solve_or_nan(conjugate_gradients, rhs=rhs, **hessian),
            primal=lambda root: self.layout.join(*self.moved(acting(root))),
        )


class DenseDominance(Dominance):
    """The dense problem, which is also the intersection of two sets."""

    row_method: Any = eqx.field(static=True)  # For the solvers that project the rows.

    @classmethod
    def build(cls, a: Matrix, margin: Vector, row_method: str = "sort-free") -> Self:
        reduced = symmetrize(a)
        return cls(reduced, frozen_norm(a - reduced), Dense(), margin, row_method)

    @property
    def rows(self) -> DiagonallyDominant:
        return DiagonallyDominant(self.margin, method=self.row_method)

    def check_solver(self, solver: Solver) -> None:
        if self.row_method == "sort":
            warn_unless_splitting(solver, "method")

    def shortcut(self) -> tuple[Solution, Flag]:
        """Rows with no slack may make a dominant input singular, as in a Laplacian.

        The zero matrix has no scale by which to raise its diagonal, and stays as it is.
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

    def repair(self, x: Matrix, has_converged: Flag) -> Matrix:
        return super().repair(symmetrize(x), has_converged)
