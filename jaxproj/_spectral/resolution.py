"""Whether an iteration resolves each variable of its result.

An iteration's error is proportional to the largest row of its input. A variance that is
much smaller needs a smaller residual, and the dtype may not have one.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from .._engine import tolerances
from .._engine.driver import Outcome, Search, status_of
from .._engine.solver import INNER_MARGIN
from .._info import Status
from .._linalg.scales import divide_or_zero, epsilon, largest
from .._linalg.shapes import Matrix, Scalar, Vector
from .._linalg.square import diagonal, off_diagonal
from .interior_search import solve_with_interior_search
from .problem import Spectral
from .validity import LARGE_ORDER


class Resolved(Spectral):
    """`Spectral`, with the loops around its solver."""

    def solve(self, search: Search, start: Outcome) -> Outcome:
        if search.method.is_direct:
            return super().solve(search, start)
        return _solve_if_resolved(
            lambda each: self._repaired(each, start), search, start
        )

    def _repaired(self, search: Search[Any], start: Outcome) -> Outcome:
        # In a large matrix, a step toward the identity may be too long a repair for
        # bounds.
        is_short = len(self.a) < LARGE_ORDER or self.entries.bounds is None
        if self.constraints.has_interior and is_short:
            return super().solve(search, start)
        return solve_with_interior_search(self, search, start)


def _solve_if_resolved(
    solve: Callable[[Search[Spectral]], Outcome], search: Search[Any], start: Outcome
) -> Outcome:
    """Aim at the residual that the least variance needs, and fail if that is missed."""
    problem, tol = search.scaled, search.tolerance.tol
    a, bounds, rounding = problem.trusted_input, problem.spectrum, epsilon(tol)
    # A loose `tol` asks less of each variable too.
    share = tolerances.VARIANCE_ERROR * jnp.maximum(tol / tolerances.TOL.of(tol), 1)
    longest, floor = _longest_row(a), bounds.floor
    if bounds.condition is not None:
        floor = jnp.maximum(floor, largest(a) / bounds.condition)
    goal = share * _least_variance(problem, floor) / longest
    tight = jnp.clip(goal / INNER_MARGIN, rounding, tol)
    tight = jnp.where(goal >= rounding, tight, tol)
    end = solve(search._replace(tolerance=search.tolerance._replace(tol=tight)))

    if problem.entries.diagonal is None:
        longest = jnp.fmax(longest, _longest_row(end.x / search.unit))
        # The spectrum of a diagonal matrix has no rounding.
        is_coupled = jnp.any(off_diagonal(jnp.abs(a) + jnp.abs(end.x)) != 0)
        rounding = jnp.where(is_coupled, rounding, jnp.zeros_like(tol))
    has_converged = end.status == Status.CONVERGED.value
    residual = jnp.maximum(end.progress.residual, rounding)
    reached = jnp.where(has_converged, residual, tol)
    needed = share * _least_variance(problem, diagonal(end.x) / search.unit) / longest
    is_exact = start.is_final
    if problem.metric is not None and not problem.metric.is_entrywise:
        is_exact &= ~has_converged  # A design's shortcut mixes the variables too.
    if nearly := problem.nearly_valid():
        is_exact |= has_converged & nearly[1]
    is_unresolved = ~is_exact & (reached > needed)
    status = status_of(is_unresolved, Status.BADLY_SCALED, end.status)
    return end._replace(status=status)


def _longest_row(x: Matrix) -> Scalar:
    return jnp.sqrt(jnp.max(jnp.sum(x * x, axis=1)))


def _least_variance(problem: Spectral, variances: Vector | Scalar) -> Scalar:
    """A variable counts with its scale in the input, if that exceeds its variance.

    One that is zero throughout has no scale to be judged on.
    """
    if (known := problem.entries.diagonal) is not None:
        return jnp.where(known > 0, known, jnp.inf)
    a, top = problem.a, largest(problem.a)
    if problem.constraints.may_have_missing:  # A missing variance may be far larger.
        is_missing = diagonal(problem.weights) == 0
        top = jnp.fmax(top, largest(jnp.where(is_missing, variances, 0)))
    # A row's other entries call for about this much, if the diagonal is smaller.
    implied = divide_or_zero(jnp.max(a * a, axis=1), top)
    most = diagonal(problem.spectrum._envelope(*problem.entry_bounds)[1])
    scales = jnp.minimum(jnp.maximum(jnp.abs(diagonal(a)), implied), most)
    return jnp.min(jnp.where(scales > 0, jnp.fmax(scales, variances), jnp.inf))
