"""The accuracy of the linear solves inside derivatives, and their failure."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._linalg.arrays import Point, divide_or_zero, epsilon, scaled_norm
from .._linalg.krylov import LinearSolution, Operator
from . import tolerances

MAX_STEPS = 20_000


def solve_or_nan(
    method: Callable[..., LinearSolution],
    operator: Operator,
    rhs: Point,
    *,
    source_size: ArrayLike = 0.0,
    **options: Any,
) -> Point:
    """Solve for a derivative. An unconverged solution is NaN, never a wrong number.

    `source_size` is the norm of whatever `rhs` was computed from. Its rounding error is
    not solved for: in a singular system that would be amplified without bound.
    """
    rounding = divide_or_zero(8 * epsilon(rhs) * source_size, scaled_norm(rhs))
    tol = tolerances.BACKWARD_TOL.of(rhs) + rounding
    limit = tolerances.BACKWARD_LIMIT.of(rhs) + 8 * rounding
    x, residual = method(operator, rhs, tol=tol, max_steps=MAX_STEPS, **options)
    is_solved = (residual <= limit) & jnp.all(jnp.isfinite(rhs))
    return jnp.where(is_solved, x, jnp.nan)
