"""Whether an iteration resolves each variable of its result.

An iteration's error is proportional to the largest row of its input. A variance that is
much smaller needs a smaller residual, and the dtype may not have one.
"""

from collections.abc import Callable

import jax.numpy as jnp

from .._engine import tolerances
from .._engine.driver import Outcome, Search, status_of
from .._info import Status
from .._linalg.arrays import (
    Matrix,
    Scalar,
    Vector,
    diagonal,
    divide_or_zero,
    epsilon,
    largest,
)


def solve_if_resolved(
    solve: Callable[[Search], Outcome], search: Search, start: Outcome
) -> Outcome:
    """Aim at the residual that the least variance needs, and fail if that is missed."""
    problem, tol = search.scaled, search.tolerance.tol
    a, bounds, eps = problem.trusted_input, problem.spectrum, epsilon(tol)
    most = diagonal(bounds._envelope(*problem.entry_bounds)[1])
    scales = jnp.minimum(_scales(a), most)
    # A loose `tol` asks less of each variable too.
    share = tolerances.VARIANCE_ERROR * jnp.maximum(tol / tolerances.TOL.of(tol), 1)
    longest_row = jnp.sqrt(jnp.max(jnp.sum(a * a, axis=1)))

    def needed(variances: Vector | Scalar) -> Scalar:
        # A variable that is zero throughout has no scale to be judged on.
        least = jnp.min(jnp.where(scales > 0, jnp.fmax(scales, variances), jnp.inf))
        return share * least / longest_row

    floor = bounds.floor
    if bounds.condition is not None:
        floor = jnp.maximum(floor, largest(a) / bounds.condition)
    goal = needed(jnp.minimum(floor, most))
    tight = jnp.where(goal >= eps, jnp.minimum(tol, jnp.maximum(goal / 4, eps)), tol)
    end = solve(search._replace(tolerance=search.tolerance._replace(tol=tight)))

    has_converged = end.status == Status.CONVERGED.value
    reached = jnp.where(has_converged, jnp.maximum(end.progress.residual, eps), tol)
    is_unresolved = ~start.is_final & (reached > needed(diagonal(end.x) / search.unit))
    status = status_of(is_unresolved, Status.BADLY_SCALED, end.status)
    return end._replace(status=status)


def _scales(a: Matrix) -> Vector:
    """Each variance, or about the least that the row's other entries call for."""
    implied = divide_or_zero(jnp.max(a * a, axis=1), largest(a))
    return jnp.maximum(jnp.abs(diagonal(a)), implied)
