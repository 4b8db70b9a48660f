"""A spectral problem with missing entries, as two problems in a row.

The first moves the given entries as little as possible. It is `Spectral`, with any of
its solvers, and its own values for the missing entries are thrown away. The second
holds the given entries there, and minimises `Determinant` over the rest.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._engine.backward import solve_or_nan
from .._engine.driver import Outcome, Progress, Search
from .._engine.implicit import differentiable
from .._engine.problem import Optimality
from .._engine.solver import Method, Solution
from .._linalg.arrays import (
    Count,
    Flag,
    Matrix,
    Scalar,
    diagonal,
    divide_or_zero,
    epsilon,
)
from .._linalg.eigen import Spectrum, decompose
from .._linalg.krylov import conjugate_gradients
from .._linalg.loops import when, while_loop
from .._spectral.problem import Spectral
from .._spectral.resolution import Resolved
from .._spectral.saddle import Saved
from .determinant import Determinant
from .path import DeterminantPath

_FIRST_WIDTH = 0.1  # As a share of a typical eigenvalue.
# The last width is so many tolerances of that, and so many roundings of the norm.
_WIDTH_TOLS, _WIDTH_ROUNDINGS = 3, 4
_MOST_STEPS = 500


class Incomplete(Resolved):
    @property
    def is_missing(self) -> Bool[Array, "n n"]:
        """An entry is not missing if it is tied to a given one, or is fixed."""
        lower, upper = self.entry_bounds
        return (self.entries.ties.mean(self.weights) == 0) & (lower < upper)

    @property
    def unmoved(self) -> Matrix:
        """The given entries as they would be without the spectral bounds."""
        ties, weights, a = self.entries.ties, self.weights, self.a
        if ties.name is not None:
            a = divide_or_zero(ties.mean(weights * a), ties.mean(weights))
        return self.entries.bound(a)

    @property
    def is_soft(self) -> Flag | bool:
        return self.spectrum.softness is not None and self.spectrum.softness > 0

    def determinant(self, width: Scalar) -> Determinant:
        """A missing variance exceeds what the others explain by a typical entry."""
        is_missing = self.is_missing
        count = jnp.sum(~is_missing, dtype=width.dtype) / (
            1 + self.spectrum.is_hermitian
        )
        squares = jnp.sum(jnp.where(is_missing, 0, self.unmoved) ** 2)
        price = jax.lax.rsqrt(divide_or_zero(squares, count) + width**2)
        # With a softness the determinant is part of the user's own objective.
        prices = jnp.where(
            diagonal(is_missing) & jnp.logical_not(self.is_soft), price, 0
        )
        return Determinant(self.spectrum, self.entries, is_missing, prices, width)

    def blank_saved(self) -> Saved:
        return super().blank_saved()._replace(width=jnp.ones_like(self.offset))

    def solve(self, search: Search[Any], start: Outcome) -> Outcome:
        return super().solve(_CompletingSearch(*search), start)

    def optimality(self, solution: Solution) -> Optimality:
        """Those of the second problem, whose data follow the solution of the first."""
        first = Spectral(self.a, self.offset, self.constraints, self.conditions_type)  # pyright: ignore[reportCallIssue]
        moved = differentiable(first, solution, solution.x)
        has_moved = jnp.any(self.unpack(solution.dual)[1][0] != 0) | ~self.has_missing
        given, unit = jnp.where(has_moved, moved, self.unmoved), self.unit()
        objective = self.scaled(1 / unit).determinant(solution.saved.width)
        root = solution.x / unit
        spectrum = when(
            jnp.asarray(self.has_missing),
            lambda _: decompose(root),
            Spectrum.blank(root),
        )
        _, hessian, jacobi = jax.lax.stop_gradient(objective).linearise(root, spectrum)

        def primal(unknowns: Matrix) -> Matrix:
            return jnp.where(
                objective.is_free, unit * objective.restrict(unknowns), given
            )

        return Optimality(
            root,
            lambda unknowns: objective.gradient(primal(unknowns) / unit, spectrum),
            lambda rhs: solve_or_nan(
                conjugate_gradients,
                hessian,
                objective.restrict(rhs),
                precondition=lambda r: jacobi * r,
            ),
            primal,
        )


class _CompletingSearch(Search[Any]):
    def drive(self, earlier: Progress, max_idle: Count | None = None) -> Progress:
        """Try the second problem alone. If that fails, solve the first and try again.

        As a loop of two turns, the path is compiled once.
        """
        problem, has_missing = self.scaled, self.scaled.has_missing
        x, multipliers = problem.unpack(earlier.solution.dual)
        x = jnp.where(problem.is_missing, x, problem.unmoved)
        normal = problem.weights * (problem.a - x)
        dual = problem.pack(x, jnp.stack([0 * x, normal]))
        size = problem.size(x)
        typical = size / len(x) ** 0.5
        width = jnp.maximum(
            _WIDTH_TOLS * self.tolerance.tol * typical,
            _WIDTH_ROUNDINGS * epsilon(x) * size,
        )
        objective = problem.determinant(width)

        def complete(last: Progress, is_first: Flag) -> Progress:
            first_width = jnp.where(
                is_first, _FIRST_WIDTH * typical, _FIRST_WIDTH * typical
            )
            path = functools.partial(
                DeterminantPath,
                objective=objective,
                first_width=jnp.maximum(first_width, width),
                may_refuse=is_first,
            )
            search = self._replace(
                method=Method(self.method.solver, path),
                max_steps=jnp.minimum(last.steps + _MOST_STEPS, self.max_steps),
            )
            end = Search.drive(search, last)
            residual = jnp.where(is_first, 0, last.residual)
            return end._replace(residual=jnp.maximum(end.residual, residual))

        def move(last: Progress) -> Progress:
            start = earlier._replace(steps=last.steps, history=last.history)
            return Search.drive(self, start, max_idle)

        def turn(carry: tuple[Progress, Flag, Flag]) -> tuple[Progress, Flag, Flag]:
            last, is_first, _ = carry
            is_tried = has_missing & ~(is_first & problem.is_soft)
            last = when(is_tried, lambda last: complete(last, is_first), last)
            moves = is_first & ~(is_tried & last.converged)
            last = when(moves, move, last)
            return last, jnp.zeros_like(is_first), moves & has_missing & last.converged

        yes = jnp.ones((), bool)
        start = earlier._replace(solution=earlier.solution._replace(dual=dual))
        return while_loop(lambda carry: carry[2], turn, (start, yes, yes))[0]
