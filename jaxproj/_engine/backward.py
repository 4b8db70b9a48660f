"""The accuracy of the linear solves inside derivatives, and their failure."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._linalg.arrays import (
    Flag,
    Point,
    Scalar,
    divide_or_zero,
    epsilon,
    largest,
    norm,
    unfused,
    unit_of,
)
from .._linalg.krylov import LinearSolution, Operator
from .._linalg.loops import while_loop
from . import tolerances

MAX_STEPS = 20_000
# Roundings of error in a right-hand side, which is made by a few matrix products.
_SOURCE_ROUNDINGS = 8
_LIMIT_FACTOR = 8  # A solve that ends this far above that error has failed.
# The damping is measured in units of `BACKWARD_LIMIT`.
_LEAST_DAMPING, _DAMPING_GROWTH, _MOST_DAMPING = 0.05, 5, 10


def solve_or_nan(
    method: Callable[..., LinearSolution],
    operator: Operator,
    rhs: Point,
    *,
    source_size: Scalar | None = None,
    max_steps: ArrayLike | None = None,
    **options: Any,
) -> Point:
    """Solve for a derivative. An unconverged solution is NaN, never a wrong number.

    `source_size` is the norm of whatever `rhs` was computed from. Its rounding error is
    not solved for: in a singular system that would be amplified without bound.
    """
    unit = unit_of(largest(rhs))
    rhs = unfused(rhs / unit)
    size, rounding = options.get("measure", norm)(rhs), 0.0
    if source_size is not None:
        rounding = divide_or_zero(
            _SOURCE_ROUNDINGS * epsilon(rhs) * source_size, unit * size
        )
    tol = tolerances.BACKWARD_TOL.of(rhs) + rounding
    limit = tolerances.BACKWARD_LIMIT.of(rhs) + _LIMIT_FACTOR * rounding
    max_steps = MAX_STEPS if max_steps is None else max_steps
    x, residual = method(operator, rhs, tol=tol, max_steps=max_steps, **options)
    is_solved = (residual <= limit) & jnp.isfinite(size)
    return jnp.where(is_solved, x * unit, jnp.nan)


def least_damped(
    solve: Callable[[Scalar], Point], like: Point, may_damp: Flag
) -> Point:
    """Solve with no damping, and after each failure with more.

    With missing entries the system can have eigenvalues that are tiny but not zero, and
    those defeat the solve. The solver could not resolve their directions either, so
    damping holds the result still along them.
    """
    limit = tolerances.BACKWARD_LIMIT.of(like)
    most = jnp.where(may_damp, _MOST_DAMPING * limit, jnp.zeros((), like.dtype))

    def attempt(last: tuple[Point, Scalar]) -> tuple[Point, Scalar]:
        damping = last[1]
        return solve(damping), (_DAMPING_GROWTH * damping).clip(_LEAST_DAMPING * limit)

    def proceed(last: tuple[Point, Scalar]) -> Flag:
        return jnp.any(jnp.isnan(last[0])) & (last[1] <= most)

    return while_loop(proceed, attempt, (like * jnp.nan, 0 * most))[0]
