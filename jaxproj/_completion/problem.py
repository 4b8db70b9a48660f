"""A spectral problem with missing entries, as two problems in a row.

The first moves the given entries as little as possible. It is `Spectral`, with any of
its solvers. The second holds the given entries there, and minimises `Determinant` over
the rest. Each has its own derivative, and the two are composed.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._engine import tolerances
from .._engine.backward import solve_or_nan
from .._engine.driver import Outcome, Progress, Search, Tolerance
from .._engine.implicit import differentiable
from .._engine.problem import Optimality
from .._engine.solver import Method, Solution
from .._linalg.eigen import Spectrum, decompose
from .._linalg.krylov import conjugate_gradients
from .._linalg.loops import when, while_loop
from .._linalg.scales import ByPrecision, divide_or_zero, epsilon, unit_of
from .._linalg.shapes import Count, Flag, Matrix, Scalar
from .._linalg.square import diagonal, on_diagonal
from .._linalg.tracing import select, with_value
from .._spectral.problem import Spectral
from .._spectral.resolution import Resolved
from .._spectral.saddle import Saved
from .._spectral.validity import Anchor, is_strictly_inside
from .determinant import Determinant
from .path import Completion, DeterminantPath

_FIRST_WIDTH = 0.1  # As a share of a typical eigenvalue.
# The last width is so many tolerances of that, and so many roundings of the norm.
_WIDTH_TOLS, _WIDTH_ROUNDINGS = 3, 3
_EVEN = 8  # A variance that is so much smaller than that narrows the last width.
_MOST_STEPS = 1000  # In one run of the path.
_INWARD = ByPrecision(single=1e-3, double=1e-9)  # Well above the solver's error.


class Incomplete(Resolved):
    @property
    def is_missing(self) -> Bool[Array, "n n"]:
        """Not every zero weight: an entry may be tied to a given one, or be fixed."""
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
    def may_stay(self) -> Flag:
        """A softness moves the given entries, and so does a trace that they decide."""
        is_traceless = self.spectrum.trace is None or diagonal(self.is_missing).any()
        is_hard = self.spectrum.softness is None or self.spectrum.softness == 0
        return jnp.logical_and(is_hard, is_traceless)

    def determinant(self, width: Scalar) -> Determinant:
        """A missing variance exceeds what the others explain by a typical entry."""
        is_missing, copies = self.is_missing, 1 + self.spectrum.is_hermitian
        count = jnp.sum(~is_missing, dtype=width.dtype) / copies
        squares = jnp.sum(jnp.where(is_missing, 0, self.unmoved) ** 2)
        price = jax.lax.rsqrt(divide_or_zero(squares, count) + width**2)
        prices = jnp.where(diagonal(is_missing), price, 0)
        return Determinant(self.spectrum, self.entries, is_missing, prices, width)

    def blank_saved(self) -> Saved:
        completion = Completion(jnp.ones_like(self.offset), jnp.ones((), bool))
        return super().blank_saved()._replace(completion=completion)

    def solve(self, search: Search[Any], start: Outcome) -> Outcome:
        return super().solve(_CompletingSearch(*search), start)

    def repair_within(
        self, x: Matrix, allowance: Scalar, interior: Anchor | None = None
    ) -> tuple[Matrix, Flag]:
        """A definite completion needs no repair, and keeps every bit that was given."""
        whole = self.entries.project(self.spectrum.with_equalities(x))
        is_valid = is_strictly_inside(whole, self.spectrum)
        repaired = super().repair_within(x, allowance, interior)
        return select(is_valid, (whole, is_valid), repaired)

    def optimality(self, solution: Solution) -> Optimality:
        """Those of the second problem, whose data follow the solution of the first."""
        first = Spectral(self.a, self.offset, self.constraints, self.conditions_type)  # pyright: ignore[reportCallIssue]
        # The solver's own point suits its multipliers best. It is moved off the edge of
        # the set of solutions, where it has eigenvalues at a bound that does not bind.
        own = self.unpack(solution.dual)[0]
        inner = own + _INWARD.of(own) * (solution.x - own)
        moved = differentiable(first, solution._replace(x=inner), solution.x)
        (width, has_moved), unit = solution.saved.completion, self.unit()
        x = jnp.where(has_moved, moved, with_value(self.unmoved, solution.x)) / unit
        objective = self.scaled(1 / unit).determinant(width)
        root, has_missing = solution.x / unit, jnp.asarray(self.has_missing)
        spectrum = when(has_missing, lambda _: decompose(root), Spectrum.blank(root))
        _, hessian, jacobi = jax.lax.stop_gradient(objective).linearise(root, spectrum)

        def solve(rhs: Matrix) -> Matrix:
            rhs = jax.lax.stop_gradient(objective).restrict(rhs)
            # The residual may stay above its start until near the end.
            options: Any = {"precondition": jacobi, "extra_patience": rhs.size}
            return solve_or_nan(conjugate_gradients, hessian, rhs, **options)

        # The unknowns correct the first problem's missing entries. If they replaced
        # them, the Hessian's rounding would not cancel in that problem's derivative.
        return Optimality(
            jnp.zeros_like(root),
            lambda change: objective.gradient(objective.changed(x, change), spectrum),
            solve,
            lambda change: unit * objective.changed(x, change),
        )


class _Turn(NamedTuple):
    progress: Progress
    width: Scalar  # At which the path starts, or goes on.
    is_first: Flag
    goes_on: Flag


class _CompletingSearch(Search[Any]):
    def drive(self, earlier: Progress, max_idle: Count | None = None) -> Progress:
        """Try the second problem alone. If that fails, solve the first and try again.

        As a loop of two turns, the path is compiled once.
        """
        problem: Incomplete = self.scaled
        size = problem.size(problem.unmoved)
        typical = size / len(problem.a) ** 0.5
        variances = diagonal(problem.unmoved)
        least = jnp.min(variances, where=variances > 0, initial=jnp.inf)
        width = _WIDTH_TOLS * self.tolerance.tol * jnp.minimum(typical, _EVEN * least)
        width = jnp.maximum(width, _WIDTH_ROUNDINGS * epsilon(size) * size)
        # As a power of two it does not follow the input, so it needs no derivative.
        width = unit_of(width)
        objective = problem.determinant(width)

        def complete(turn: _Turn) -> Progress:
            last = turn.progress
            path = functools.partial(
                DeterminantPath,
                objective=objective,
                first_width=jnp.maximum(turn.width, width),
                dual=last.solution.dual,
                has_moved=~turn.is_first,
            )
            search = self._replace(
                method=Method(self.method.solver, path),
                max_steps=jnp.minimum(last.steps + _MOST_STEPS, self.max_steps),
            )
            end = Search.drive(search, last)
            residual = jnp.where(turn.is_first, 0, last.residual)
            return end._replace(residual=jnp.maximum(end.residual, residual))

        def move(last: Progress) -> Progress:
            """Without a warm start, go on from the path's point."""
            dual, x = earlier.solution.dual, last.solution.x
            # A missing variance that must grow would take long to drift up to its cap.
            is_capped = problem.is_missing & on_diagonal(x)
            x = jnp.where(is_capped, problem.entry_bounds[1], x)
            is_usable = jnp.all(dual[1] == 0) & jnp.all(jnp.isfinite(x))
            dual = jnp.where(is_usable, last.solution.dual.at[0].set(x), dual)
            last = last._replace(solution=earlier.solution._replace(dual=dual))
            (tol, limit), factor = self.tolerance, tolerances.COMPLETION_FACTOR.of(x)
            tol = jnp.where(problem.has_missing, factor * tol, tol)
            tight = self._replace(tolerance=Tolerance(tol, limit))
            return Search.drive(tight, last, max_idle)

        def advance(turn: _Turn) -> _Turn:
            is_tried = problem.has_missing & (~turn.is_first | problem.may_stay)
            last = when(is_tried, lambda _: complete(turn), turn.progress)
            reached = last.solution.saved.completion.width
            moves = turn.is_first & ~(is_tried & last.converged)
            last = when(moves, move, last)
            goes_on = moves & problem.has_missing & last.converged
            width = jnp.where(is_tried, reached, turn.width)
            return _Turn(last, width, jnp.zeros_like(moves), goes_on)

        x = objective.changed(problem.unmoved, 0 * problem.a)
        dual = problem.pack(x, jnp.stack([0 * x, problem.weights * (problem.a - x)]))
        start = earlier._replace(solution=earlier.solution._replace(x=x, dual=dual))
        yes = width > 0  # Inside `shard_map` it must vary as the data do.
        first = _Turn(start, _FIRST_WIDTH * typical, yes, yes)
        return while_loop(lambda turn: turn.goes_on, advance, first).progress
